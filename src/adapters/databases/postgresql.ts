import { DEFAULT_RULES } from '../../transactions/defaults.js';
import type { BeginOptions, DatabaseRules } from '../../transactions/driver.js';

/** They are also the defaults, for a driver that states no rules. */
export const postgresqlRules: DatabaseRules = DEFAULT_RULES;

/** The statement that begins a transaction. */
export function postgresqlBegin({ isolation, readOnly }: BeginOptions): string {
  return `BEGIN${isolation ? ` ISOLATION LEVEL ${isolation}` : ''}${readOnly ? ' READ ONLY' : ''}`;
}
