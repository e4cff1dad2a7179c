import { ignore } from '../../core/thenable.js';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { runInScope } from '../../scope/storage.js';
import type { Isolation } from '../../transactions/driver.js';
import { executeOn, headersOf, serverErrorOf, type PrismaInternals, type Ticket } from './internals.js';

/** The longest delay of a timer. Prisma has no way to turn its limits off. */
const NO_LIMITS = { maxWait: 2 ** 31 - 1, timeout: 2 ** 31 - 1 };
const MYSQL_CANNOT_PREPARE = 1295;

/** One interactive transaction of Prisma's engine. */
export class EngineTransaction {
  /** Whether pg has stopped waiting for a statement, which may still be running. */
  private mayBeBusy = false;

  private constructor(
    private readonly client: PrismaInternals,
    readonly ticket: Ticket,
  ) {}

  static async start(client: PrismaInternals, isolation: Isolation | undefined): Promise<EngineTransaction> {
    const isolationLevel = isolation?.replace(/(?:^| )(\w)/g, (_, letter: string) => letter.toUpperCase());
    const started = await runInScope(EMPTY_SCOPE, () =>
      client._engine.transaction('start', headersOf(client), { ...NO_LIMITS, isolationLevel }),
    );
    return new EngineTransaction(client, { kind: 'itx', ...started });
  }

  readonly execute = (sql: string): Promise<object[]> =>
    executeOn(this.client, this.ticket, sql).catch((cause: unknown) => {
      this.noteFailure(cause);
      if (serverErrorOf(cause).errno !== MYSQL_CANNOT_PREPARE) throw cause;
      const fix = 'Use @prisma/adapter-mariadb, and call prismaDriver() before the client connects.';
      throw new TypeError(`This Prisma client has no savepoints on MySQL. ${fix}`, { cause });
    });

  noteFailure(error: unknown): void {
    this.mayBeBusy ||= serverErrorOf(error).message === 'Query read timeout';
  }

  commit(): Promise<void> {
    return this.client._engine.transaction('commit', headersOf(this.client), this.ticket);
  }

  /** It never rejects: Prisma gives the connection up either way, and nothing was committed. */
  async rollBack(): Promise<void> {
    if (this.mayBeBusy) return void this.rollBackOnceIdle();
    await this.client._engine.transaction('rollback', headersOf(this.client), this.ticket).catch(ignore);
  }

  /** pg would drop a ROLLBACK that waits too long, and the connection's next user would commit our writes. */
  private async rollBackOnceIdle(): Promise<void> {
    this.mayBeBusy = false;
    await this.execute('SELECT 1').catch(ignore);
    await this.rollBack();
  }
}
