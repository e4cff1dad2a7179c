/** The test helpers keep the handle's type. */
import type { LockProvider } from 'context-decorators';
import { pgDriver, type PgHandle } from 'context-decorators/postgres';
import { fakeDriver, MemoryLocks, sandbox } from 'context-decorators/testing';
import { Transactions } from 'context-decorators/transactions';
import type { Pool } from 'pg';
import { typeOf } from './given.js';

declare const pool: Pool;

typeOf(new Transactions(sandbox(pgDriver(pool)).driver).current()).is<PgHandle>();
typeOf(new Transactions(fakeDriver(new Set([1]))).current()).is<Set<number>>();
export const provider: LockProvider = new MemoryLocks();

// @ts-expect-error is not assignable to parameter of type 'Driver<unknown>'
sandbox(pool);
