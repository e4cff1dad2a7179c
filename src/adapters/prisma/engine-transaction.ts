import { ignore } from '../../core/thenable.js';
import { executeOn, headersOf, type Internals, type Ticket } from './internals.js';
import { serverErrorOf } from './server-error.js';

/** The longest delay of a timer. Prisma has no way to turn its limits off. */
const NO_LIMITS = { maxWait: 2 ** 31 - 1, timeout: 2 ** 31 - 1 };
const SAVEPOINT_COMMAND = /^(?:(RELEASE|ROLLBACK TO) )?SAVEPOINT (\w+)$/;
const MYSQL_CANNOT_PREPARE = 1295;

/** The clients whose adapter prepares every statement, which MySQL can't do for a savepoint. */
const preparesEverything = new WeakSet<Internals>();

/** One interactive transaction of Prisma's engine. */
export class EngineTransaction {
  /** The savepoints that are open as Prisma's nested transactions. Its commit ends only the innermost. */
  private readonly nested: string[] = [];

  private constructor(
    readonly client: Internals,
    readonly ticket: Ticket,
  ) {}

  static async start(client: Internals, isolationLevel: string | undefined): Promise<EngineTransaction> {
    const started = await client._engine.transaction('start', headersOf(client), {
      ...NO_LIMITS,
      isolationLevel,
    });
    return new EngineTransaction(client, { kind: 'itx', ...started });
  }

  readonly execute = async (sql: string): Promise<unknown> => {
    const command = SAVEPOINT_COMMAND.exec(sql);
    if (!command || !preparesEverything.has(this.client)) {
      try {
        return await executeOn(this.client, this.ticket, sql);
      } catch (error) {
        if (!command || serverErrorOf(error).errno !== MYSQL_CANNOT_PREPARE) throw error;
        preparesEverything.add(this.client);
      }
    }
    const [, verb, name] = command;
    if (verb) await this.endNested(verb === 'RELEASE' ? 'commit' : 'rollback', this.depthOf(name));
    // In SQL a savepoint outlives a rollback to it.
    if (verb !== 'RELEASE') await this.startNested(name);
    return undefined;
  };

  async commit(): Promise<void> {
    if (this.nested.length > 0) {
      await this.endNested('commit', 0).catch(async (error: unknown) => {
        await this.rollBack();
        throw error;
      });
    }
    await this.end('commit');
  }

  /** It never rejects: Prisma gives the connection up either way, and nothing was committed. */
  async rollBack(): Promise<void> {
    while (this.nested.length > 0) await this.endNested('rollback', 0).catch(ignore);
    await this.end('rollback').catch(ignore);
  }

  private depthOf(name: string): number {
    const depth = this.nested.lastIndexOf(name);
    if (depth < 0) throw new Error(`There is no savepoint ${name}.`);
    return depth;
  }

  private async startNested(name: string): Promise<void> {
    const { client, ticket } = this;
    const options = { ...NO_LIMITS, newTxId: ticket.id };
    const started = await client._engine.transaction('start', headersOf(client), options);
    if (started.id === ticket.id) return void this.nested.push(name);
    // This version ignores `newTxId`, and has begun a separate transaction.
    await this.end('rollback', { kind: 'itx', ...started });
    throw new TypeError(
      'This version of Prisma has no savepoints on MySQL. Use @prisma/adapter-mariadb, or upgrade Prisma.',
    );
  }

  private async endNested(action: 'commit' | 'rollback', depth: number): Promise<void> {
    while (this.nested.length > depth) {
      // First, since Prisma too forgets a savepoint that it failed to end.
      this.nested.pop();
      await this.end(action);
    }
  }

  private end(action: 'commit' | 'rollback', ticket = this.ticket): Promise<void> {
    return this.client._engine.transaction(action, headersOf(this.client), ticket);
  }
}
