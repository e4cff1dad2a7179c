/** mysql2's `query` and `execute` inside a transaction, with a callback or as a stream of rows. */
import { EventEmitter } from 'node:events';
import { Readable, type ReadableOptions } from 'node:stream';
import type { Failure } from '../../core/protocol.js';
import { ignore, READY } from '../../core/thenable.js';
import { inCallersScope } from '../databases/pools.js';
import {
  argumentsOf,
  type CoreConnection,
  type MysqlCallback,
  type MysqlCommand,
  type QueryMethod,
} from './internals.js';

export type MysqlAnswer = [result: unknown, fields: unknown];

/** Our own statements must get plain rows, whatever the pool's options are. */
export const PLAIN_ROWS = { rowsAsArray: false, nestTables: false };

/** What sends the statements. */
export interface MysqlWire {
  send(method: QueryMethod, query: unknown, values?: unknown): Promise<MysqlAnswer>;
  stream(method: QueryMethod, query: unknown, values: unknown, rows: Rows): Promise<void>;
}

type SendStatement = (
  sql: string,
  values: unknown,
  statement: (wire: MysqlWire) => Promise<unknown>,
) => Promise<unknown>;

export function sqlOf(query: unknown): string {
  return typeof query === 'string' ? query : (query as { sql: string }).sql;
}

/** Takes the arguments of `query` or `execute`, and returns what that would. */
export function request(method: QueryMethod, args: unknown[], send: SendStatement): EventEmitter {
  const made = args[0] instanceof EventEmitter ? (args[0] as MysqlCommand) : undefined;
  const [query, given, last] = made ? argumentsOf(made) : args;
  const [values, done] = (typeof given === 'function' ? [undefined, given] : [given, last]) as [
    unknown,
    MysqlCallback?,
  ];
  const rows = new Rows(made);
  const statement = (wire: MysqlWire): Promise<unknown> =>
    done ? wire.send(method, query, values) : wire.stream(method, query, values, rows);
  // In a tick of its own, what a callback or listener throws is an uncaught exception, as with mysql2.
  send(sqlOf(query), values ?? (query as { values?: unknown }).values, statement).then(
    (answer) => done && process.nextTick(done, null, ...(answer as MysqlAnswer)),
    (error: unknown) => process.nextTick(done ?? rows.fail, error),
  );
  return made ?? rows;
}

/**
 * What `query` and `execute` return inside a transaction, in place of mysql2's own command. A server sends a result
 * whole, before it takes another statement. So a slow reader holds the server back only until the transaction needs
 * its connection, and then the remaining rows wait in memory.
 */
export class Rows extends EventEmitter {
  /** The connection, for as long as the reader may hold it back. */
  private source: CoreConnection | undefined;
  ended: Promise<void> = READY;
  private onPause: () => void = ignore;
  private readonly announce: (name: string, ...args: unknown[]) => unknown;

  /** @param made A command that the caller has made with `createQuery`, and listens to. */
  constructor(made: EventEmitter | undefined) {
    super();
    this.announce = inCallersScope((name: string, ...args: unknown[]) => (made ?? this).emit(name, ...args));
  }

  /**
   * Passes on the events of the real command. It settles when that ends, or at the first pause.
   *
   * @param onEnd Gets a failure that came after that pause.
   */
  follow(
    command: MysqlCommand,
    connection: CoreConnection,
    onEnd: (late: Failure | undefined) => void,
  ): Promise<void> {
    return new Promise((resolve, reject) => {
      let hasPaused = false;
      this.source = connection;
      this.onPause = () => resolve(void (hasPaused = true));
      this.ended = new Promise((ended) => {
        const end = (failure?: Failure): void => {
          command.off('end', succeed);
          connection.off('error', fail);
          // The reader may have paused at the very last packet.
          void this.readToEnd();
          ended(onEnd(hasPaused ? failure : undefined));
          if (failure && !hasPaused) return reject(failure.error);
          resolve();
          process.nextTick(() => (failure ? this.fail(failure.error) : this.announce('end')));
        };
        const fail = (error: unknown): void => end({ error });
        const succeed = (): void => end();
        for (const name of ['fields', 'result']) command.on(name, this.announce.bind(this, name));
        command.on('end', succeed).on('error', fail);
        // mysql2 doesn't tell a command without a callback that its connection broke.
        connection.on('error', fail);
      });
    });
  }

  readonly fail = (error: unknown): void => {
    this.announce('error', error);
    this.announce('end');
  };

  pause(): void {
    this.source?.pause();
    this.onPause();
  }

  resume(): void {
    this.source?.resume();
  }

  readToEnd(): Promise<void> {
    const { source } = this;
    this.source = undefined;
    source?.resume();
    return this.ended;
  }

  stream(options?: ReadableOptions): Readable {
    const stream = new Readable({ ...options, objectMode: true, read: () => this.resume() });
    stream.once('close', () => void this.readToEnd());
    this.on('result', (row, index) => {
      if (stream.destroyed) return;
      if (!stream.push(row)) this.pause();
      stream.emit('result', row, index);
    });
    this.on('fields', (fields) => stream.emit('fields', fields));
    this.on('error', (error: Error) => stream.destroy(error)).on('end', () => stream.push(null));
    return stream;
  }
}
