/** How MongoDB behaves, whichever library talks to it, and where it keeps the records of `@idempotent`. */
import { randomUUID } from 'node:crypto';
import type { Collection, Db } from 'mongodb';
import { detached } from '../../scope/detached.js';
import type { DatabaseRules, RecordStore } from '../../transactions/driver.js';
import { causesOf, hasCode } from '../../transactions/errors.js';
import { missingTableError } from './sql-records.js';

const WRITE_CONFLICT = 112;

/** In place of SQL, the rules get the name of an operation's method or command. These are the names that only read. */
export const READS = new Set(['find', 'findOne', 'aggregate', 'countDocuments', 'distinct', 'getMore']);

export const mongodbRules: DatabaseRules = {
  // A transaction reads from one snapshot.
  defaultIsolation: 'repeatable read',
  isConflict: (error) => causesOf(error).some((each) => each.code === WRITE_CONFLICT || isTransient(each)),
  // Only the server's errors have a number. The client also puts the label on some of its own.
  isCommitRefusal: (error) =>
    causesOf(error).some((each) => typeof each.code === 'number' && isTransient(each)),
  // The server aborts at most errors, and after any other a part of the operation may have been applied.
  failureScope: () => 'transaction',
  checkCanCommit: () => undefined,
  isRepeatedFailure: () => false,
  savepoints: false,
  snapshotUse: (name) => (READS.has(name) ? 'reads' : 'takes'),
  refusedStatement: (command) => /^(commit|abort|prepare)Transaction$/.exec(command)?.[0],
};

/** MongoDB uses this label to say that nothing was committed, and that another attempt may succeed. */
function isTransient({ errorLabels }: Record<PropertyKey, unknown>): boolean {
  return Array.isArray(errorLabels) && errorLabels.includes('TransientTransactionError');
}

/** This is a stored format: see docs/idempotency.md. */
interface RecordDocument {
  _id: string;
  fingerprint: string;
  result: string | null;
  /** A random id, by which `claim` recognises a document that it has just written. `save` removes it. */
  attempt?: string;
}

const NAMESPACE_NOT_FOUND = 26;

/**
 * The store has no `sweep`, since a TTL index makes the server delete expired documents.
 *
 * @param database Its collections must follow the current transaction.
 */
export function mongodbRecords(database: () => Db | Promise<Db>): RecordStore {
  const collection = async (): Promise<Collection<RecordDocument>> =>
    (await database()).collection<RecordDocument>('idempotent_calls');
  let hasIndex = false;

  /** MongoDB would create the collection at the first write, but not the index, and then no record would expire. */
  async function checkIndex(): Promise<void> {
    const indexes = await (await collection()).indexes().catch((error: unknown) => {
      throw hasCode(error, NAMESPACE_NOT_FOUND) ? missingTableError(error) : error;
    });
    hasIndex = indexes.some((index) => 'expires_at' in index.key && index.expireAfterSeconds !== undefined);
    if (!hasIndex) throw missingTableError();
  }

  return {
    // eslint-disable-next-line @typescript-eslint/no-deprecated -- older drivers have only this overload
    create: async () => await (await collection()).createIndex({ expires_at: 1 }, { expireAfterSeconds: 0 }),
    async claim({ id, fingerprint, ttlMs }) {
      if (!hasIndex) await detached(checkIndex);
      const attempt = randomUUID();
      const claimed = { _id: id, fingerprint, result: null, expires_at: { $add: ['$$NOW', ttlMs] }, attempt };
      const update = [{ $replaceWith: { $cond: [{ $gt: ['$expires_at', '$$NOW'] }, '$$ROOT', claimed] } }];
      const records = await collection();
      const record = await records.findOneAndUpdate({ _id: id }, update, {
        upsert: true,
        returnDocument: 'after',
      });
      return record?.attempt === attempt ? undefined : (record as RecordDocument);
    },
    save: async (id, result) =>
      await (await collection()).updateOne({ _id: id }, { $set: { result }, $unset: { attempt: true } }),
  };
}
