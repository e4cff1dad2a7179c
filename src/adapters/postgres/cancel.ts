import { connect, type Socket } from 'node:net';

const CANCEL_REQUEST_CODE = 80877102;

/** As much of a pg client as is needed here. The native client has no `processID`. */
interface Backend {
  readonly host: string;
  readonly port: number;
  readonly processID?: number | null;
  readonly secretKey?: number | null;
  readonly connection?: { readonly stream?: Pick<Socket, 'remoteAddress' | 'remotePort'> };
}

/**
 * Gives the function that cancels the running statement of a pg client, if that client allows it. The request
 * goes over a socket of its own, so it needs no login and no room in the pool.
 */
export function cancellerOf(client: object, limitMs = 10_000): (() => Promise<void>) | undefined {
  const { host, port, processID, secretKey, connection } = client as Backend;
  if (typeof processID !== 'number' || typeof secretKey !== 'number') return undefined;
  return () =>
    new Promise((resolve, reject) => {
      const request = Buffer.alloc(16);
      [16, CANCEL_REQUEST_CODE, processID, secretKey].forEach((word, index) =>
        request.writeInt32BE(word, index * 4),
      );
      // A name may stand for several servers, so the address is the one that the client reached.
      const socket = host.startsWith('/')
        ? connect(`${host}/.s.PGSQL.${port}`)
        : connect(connection?.stream?.remotePort ?? port, connection?.stream?.remoteAddress ?? host);
      socket.setTimeout(limitMs, () => socket.destroy(new Error('The request to cancel got no answer.')));
      // The server closes the socket once it has signalled the backend.
      socket.on('error', reject).on('close', () => resolve());
      socket.resume().write(request);
    });
}
