/** What the driver uses of mysql2's callback API, including all that mysql2 doesn't publish. */
import type { EventEmitter } from 'node:events';
import { connect, type Socket } from 'node:net';
import { ignore, promised } from '../../core/thenable.js';
import type { Interrupts } from '../../transactions/driver.js';
import {
  CANCEL_LIMIT_MS,
  checkMembers,
  silentConnectionError,
  unansweredCancelError,
} from '../databases/drivers.js';
import { withoutContext } from '../databases/pools.js';

export type QueryMethod = 'query' | 'execute';
export type MysqlCallback = (error: unknown, ...results: unknown[]) => void;

/** What `query` and `execute` return. It keeps its callback as `onResult`. If it has none, it emits its rows. */
export interface MysqlCommand extends EventEmitter {
  readonly sql?: string;
  onResult?: MysqlCallback;
}

export interface CoreConnection
  extends EventEmitter, Record<QueryMethod, (...args: unknown[]) => MysqlCommand> {
  readonly threadId: number;
  readonly config: object;
  readonly stream: Socket;
  /** Every command passes through this method, also the command of a prepared statement. */
  addCommand: (command: MysqlCommand) => MysqlCommand;
  pause(): void;
  resume(): void;
  release(): void;
  end(done: () => void): void;
  destroy(): void;
}

export type OnConnection = (error: unknown, connection?: CoreConnection) => void;

export interface CorePool extends Record<QueryMethod, (...args: unknown[]) => unknown> {
  readonly config: { readonly connectionLimit: number };
  getConnection(done: OnConnection): void;
  releaseConnection(connection: CoreConnection): void;
}

/** Returns the connections that the pool has, in use or not. */
export function connectionsIn(pool: CorePool): CoreConnection[] {
  const { _allConnections: all } = pool as { _allConnections?: { toArray: () => CoreConnection[] } };
  checkMembers('mysqlDriver', 'mysql2', { _allConnections: all?.toArray });
  return all?.toArray() ?? [];
}

export function checkConnection({ addCommand, stream }: Record<'addCommand' | 'stream', unknown>): void {
  checkMembers('mysqlDriver', 'mysql2', { addCommand, stream });
}

export function sqlOf(query: unknown): string {
  return typeof query === 'string' ? query : (query as { sql: string }).sql;
}

/** Returns the arguments of `query` that a command of mysql2's `createQuery` stands for. */
export function argumentsOf(command: MysqlCommand): unknown[] {
  return [(command as { _queryOptions?: object })._queryOptions, command.onResult];
}

export function interruptsOf(connection: CoreConnection): Interrupts {
  return {
    cancel() {
      // The statement may end by itself meanwhile. If mysql2 read its answer, it would send the next one into the KILL.
      connection.pause();
      return promised(cancelStatement, connection).finally(() => connection.resume());
    },
    destroy: () => destroyConnection(connection),
    sessionId: connection.threadId,
  };
}

/** Cancels the running statement of a pooled connection. It opens another for that, since the pool may have no room. */
function cancelStatement(pooled: CoreConnection): Promise<void> {
  // The class of a pooled connection extends that of a plain one.
  const Connection = Object.getPrototypeOf(pooled.constructor) as new (options: object) => CoreConnection;
  const config = Object.create(pooled.config) as { pool?: unknown; stream?: unknown };
  config.pool = undefined;
  // A host name may stand for several servers, and on another server this thread's id is someone else's.
  const { remoteAddress, remotePort } = pooled.stream;
  if (!config.stream && remoteAddress && remotePort) config.stream = () => connect(remotePort, remoteAddress);

  return new Promise((resolve, reject) => {
    const killer = withoutContext(() => new Connection({ config }))();
    const finish = (error: unknown): void => {
      clearTimeout(timer);
      if (!error) return resolve(killer.end(ignore));
      destroyConnection(killer);
      reject(error);
    };
    const timer = setTimeout(() => finish(unansweredCancelError()), CANCEL_LIMIT_MS).unref();
    killer.on('error', finish).query(`KILL QUERY ${pooled.threadId}`, finish);
  });
}

/** mysql2's own `destroy` waits for the server to close the socket, and never settles a running statement. */
function destroyConnection(connection: CoreConnection): void {
  connection.stream.destroy(silentConnectionError());
}
