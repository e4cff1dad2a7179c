export { pgDriver, type PgHandle } from './pg-driver.js';
export { PostgresLocks } from './postgres-locks.js';
