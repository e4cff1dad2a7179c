import { checkChoice } from '../../core/options.js';
import type { Isolation } from '../../transactions/driver.js';

export const PRISMA_LEVELS: Record<Isolation, string> = {
  'read committed': 'ReadCommitted',
  'repeatable read': 'RepeatableRead',
  serializable: 'Serializable',
};

const ISOLATIONS_BY_LEVEL: Record<string, Isolation> = {
  // A stronger level gives all that a weaker one promises.
  ReadUncommitted: 'read committed',
  ReadCommitted: 'read committed',
  RepeatableRead: 'repeatable read',
  Serializable: 'serializable',
};

export function isolationOf(where: string, level: string | undefined): Isolation | undefined {
  checkChoice(where, 'isolationLevel', level, Object.keys(ISOLATIONS_BY_LEVEL));
  return level === undefined ? undefined : ISOLATIONS_BY_LEVEL[level];
}
