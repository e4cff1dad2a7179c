export { PostgresLocks } from './postgres-locks.js';
