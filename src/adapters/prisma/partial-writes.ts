/**
 * Outside a transaction Prisma wraps an operation of several statements in one of its own. Inside, it doesn't, so
 * such an operation that fails leaves its first statements standing.
 */
import { isObject } from '../../core/thenable.js';
import type { Internals, Request } from './internals.js';

const UNIQUE_VIOLATION = 'P2002';

/** Whether `request` may have written something before it failed with `error`. */
export function mayBeHalfDone(client: Internals, request: Request, error: unknown): boolean {
  const { data, create, update } = request.protocolQuery.query.arguments ?? {};
  // `createMany` is split by the number of values, and on SQLite by the columns that each row has.
  if (Array.isArray(data)) return data.length > 1;

  const fields = client._runtimeDataModel.models[request.modelName ?? '']?.fields ?? [];
  const nestedWrites = fields
    .filter(({ kind }) => kind === 'object')
    .flatMap(({ name }) => [data, create, update].map((values) => isObject(values) && values[name]))
    .flatMap((writes) => (isObject(writes) ? Object.keys(writes) : []));
  // With nothing but links to other rows, a duplicate is the row itself, which is the first write.
  const isDuplicate = isObject(error) && error.code === UNIQUE_VIOLATION;
  return nestedWrites.some((write) => write !== 'connect' || !isDuplicate);
}
