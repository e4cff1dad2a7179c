import { DEFAULT_RULES, refusedByPostgresql } from '../../transactions/defaults.js';
import type { BeginOptions, DatabaseRules } from '../../transactions/driver.js';

export const postgresqlRules: DatabaseRules = { ...DEFAULT_RULES, refusedStatement: refusedByPostgresql };

/** The statement that begins a transaction. */
export function postgresqlBegin({ isolation, readOnly }: BeginOptions): string {
  return `BEGIN${isolation ? ` ISOLATION LEVEL ${isolation}` : ''}${readOnly ? ' READ ONLY' : ''}`;
}
