import { connect, type Socket } from 'node:net';
import { ignore } from '../../core/thenable.js';
import { silentConnectionError } from '../databases/errors.js';

/** As much of a connection of mysql2's callback API as is needed here. */
export interface CoreConnection {
  readonly threadId: number;
  readonly config: object;
  readonly stream?: Socket;
  query(sql: string, done: (error: unknown) => void): unknown;
  on(event: 'error', listener: (error: unknown) => void): unknown;
  end(done: () => void): void;
  destroy(): void;
}

type ConnectionClass = new (options: { config: object }) => CoreConnection;

/** Cancels the running statement of a pooled connection. It logs in anew, since the pool may have no room. */
export function cancelStatement(pooled: CoreConnection, limitMs = 10_000): Promise<void> {
  return new Promise((resolve, reject) => {
    // The class of a pooled connection extends that of a plain one.
    const Connection = Object.getPrototypeOf(pooled.constructor) as ConnectionClass;
    const config = Object.create(pooled.config) as { pool?: unknown; stream?: unknown };
    config.pool = undefined;
    // A name may stand for several servers, and on another one this id is someone else's.
    const { remoteAddress, remotePort } = pooled.stream ?? {};
    if (!config.stream && remoteAddress && remotePort)
      config.stream = () => connect(remotePort, remoteAddress);

    const killer = new Connection({ config });
    const finish = (error: unknown): void => {
      clearTimeout(timer);
      if (!error) return resolve(killer.end(ignore));
      destroyConnection(killer);
      reject(error);
    };
    const timer = setTimeout(
      () => finish(new Error('The request to cancel got no answer.')),
      limitMs,
    ).unref();
    killer.on('error', finish);
    killer.query(`KILL QUERY ${pooled.threadId}`, finish);
  });
}

/** mysql2's own `destroy` waits for the server to close the socket, and never settles a running statement. */
export function destroyConnection(connection: CoreConnection): void {
  connection.stream?.destroy(silentConnectionError());
}
