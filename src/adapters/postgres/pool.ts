import type { Pool } from 'pg';
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';

export function checkPool(where: string, pool: Pool): void {
  const isPool = isObject(pool) && 'Client' in pool && isObject(pool.options);
  if (!isPool) throw expected(where, 'a pg Pool', pool);
}
