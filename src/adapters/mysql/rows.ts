import { EventEmitter } from 'node:events';
import { Readable, type ReadableOptions } from 'node:stream';
import type { Failure } from '../../core/protocol.js';
import { ignore, READY } from '../../core/thenable.js';
import { inCallersScope } from '../databases/pools.js';
import type { CoreConnection, MysqlCommand } from './internals.js';

/**
 * What `query` and `execute` return inside a transaction, in place of mysql2's own command, which can't be made until
 * the statement has its turn. A server sends all of a result before it takes another statement. So a slow reader may
 * pause the connection only until the transaction needs it again, and then the remaining rows wait in memory.
 */
export class Rows extends EventEmitter {
  /** The connection, for as long as the reader may pause it. */
  private source: CoreConnection | undefined;
  /** Fulfils when the server has sent the whole result, or has failed to. */
  ended: Promise<void> = READY;
  private onPause: () => void = ignore;
  /** Emits an event in the scope of the code that sent the statement. */
  private readonly announce: (name: string, ...args: unknown[]) => unknown;

  /** @param made A command that the caller has made with `createQuery`, and listens to. */
  constructor(made: EventEmitter | undefined) {
    super();
    this.announce = inCallersScope((name: string, ...args: unknown[]) => (made ?? this).emit(name, ...args));
  }

  /**
   * Passes on the events of the real command. The promise settles when the command ends or the reader first pauses.
   *
   * @param onEnd Called when the command ends, with any failure that came too late for the promise.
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

  /** Lets the rest of the result arrive, whether or not the reader has paused. */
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
