export { sqlRecords } from '../databases/sql-records.js';
export { IdempotencyBusyError, IdempotencyMismatchError } from './once.js';
export { createIdempotencyTable, idempotent } from './idempotent.js';
