import { checkChoice } from '../../core/options.js';
import { ISOLATIONS, type Isolation } from '../../transactions/driver.js';

/** Reads a library's name for a level. SQL allows a stronger one to stand in for read uncommitted. */
export function isolationOf(name: string | undefined): Isolation | undefined {
  const level = name?.toLowerCase();
  if (level === 'read uncommitted') return 'read committed';
  checkChoice('transaction()', 'the isolation level', level, ISOLATIONS);
  return level as Isolation | undefined;
}
