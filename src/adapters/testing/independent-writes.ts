import type { Level } from './level.js';

const SAVEPOINT = /^\s*(SAVEPOINT|ROLLBACK TO(?: SAVEPOINT)?) (\S+)/i;
/** Any SQL with one of these words, but for SELECT … FOR UPDATE. */
const WRITE = /^(?!\s*SELECT\b).*?\b(INSERT|UPDATE|DELETE|REPLACE|MERGE|CALL)\b/is;

/**
 * Notices when a rollback undoes writes that a real database would have kept: those made on another connection
 * while the transaction was open, as with 'new'. On one connection nothing can save them.
 */
export class IndependentWrites {
  /** Whether a statement has run since such a rollback, and so may have had a wrong result. */
  mayHaveMisled = false;
  private areUndone = false;
  private count = 0;
  private readonly countAtSavepoint = new Map<string, number>();
  private readonly writers = new WeakSet<Level>();

  /** @param sql A statement whose driver can't tell its text counts as a write. */
  noteStatement(level: Level, sql: string | undefined): void {
    this.mayHaveMisled = this.areUndone;
    if (sql === undefined || WRITE.test(sql)) this.writers.add(level);
    else this.noteCommand(sql);
  }

  noteCommand(sql: string): void {
    const match = SAVEPOINT.exec(sql);
    if (!match) return;
    const [, command, name] = match;
    if (command.toUpperCase() === 'SAVEPOINT') this.countAtSavepoint.set(name, this.count);
    else if (this.count > (this.countAtSavepoint.get(name) ?? this.count)) this.areUndone = true;
  }

  noteCommit(level: Level): void {
    if (level.depth > 1 && this.writers.has(level)) this.count++;
  }
}
