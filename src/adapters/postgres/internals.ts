/** All that the driver and the locks use of pg and its companions beyond their published types. */
import type { EventEmitter } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls, type ConnectionOptions } from 'node:tls';
import type { Client, CustomTypesConfig, Pool, PoolClient, PoolConfig } from 'pg';
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';
import type { Interrupts } from '../../transactions/driver.js';
import { CANCEL_LIMIT_MS, checkMembers, unansweredCancelError } from '../databases/drivers.js';
import { withoutContext } from '../databases/pools.js';

const CANCEL_REQUEST = 80877102;
const TLS_REQUEST = 80877103;

interface PoolInternals {
  readonly Client: new () => PoolClient;
  readonly _clients: PoolClient[];
  newClient: (request: unknown) => unknown;
  _pulseQueue: () => unknown;
}

/** The native client has none of the optional members. */
interface ClientInternals {
  readonly host: string;
  readonly port: number;
  readonly ssl?: boolean | ConnectionOptions;
  readonly sslNegotiation?: string;
  readonly processID?: number | null;
  readonly secretKey?: number | null;
  readonly connection?: EventEmitter & { readonly stream: Socket };
}

/** The native client has no `connection` and no `processID`. A custom stream may lack `ref` and `unref`. */
export interface LockClient extends Pick<Client, 'connect' | 'end' | 'on' | 'query'> {
  readonly processID?: number;
  readonly connectionParameters?: { query_timeout?: number };
  readonly connection?: {
    flush(): void;
    readonly stream?: { ref?(): unknown; unref?(): unknown; destroy(): unknown };
  };
}

/** pg's `Connection`, which writes the protocol's messages. */
export interface PgWire {
  parse(message: { text: string }): void;
  bind(message: { portal: string; values: unknown }): void;
  close(message: { type: 'P'; name: string }): void;
  sync(): void;
}

/** What pg takes in place of SQL: a `Query`, a cursor, or a stream. */
export interface Submittable {
  readonly text?: string;
  readonly values?: unknown;
  callback?: (error?: unknown) => void;
  submit(wire: PgWire): unknown;
  handleError(error: unknown, wire?: PgWire): void;
  handleReadyForQuery(wire?: PgWire): void;
}

/** pg-cursor's `Cursor`. */
export interface PgCursor extends EventEmitter {
  readonly text: string;
  readonly values: unknown;
  readonly _conf: { readonly rowMode?: string; readonly types?: CustomTypesConfig };
}

/** The methods from which a submittable calls its user's callbacks and listeners. */
export const SUBMITTABLE_METHODS = ['emit', 'handleError', 'handlePortalSuspended', 'handleReadyForQuery'];

/** Returns the cursor that `submittable` is, or that it reads from as pg-query-stream does. */
export function cursorOf(submittable: object): PgCursor | undefined {
  const cursor = 'cursor' in submittable ? submittable.cursor : submittable;
  return isObject(cursor) && isObject(cursor._conf) && 'read' in cursor ? (cursor as never) : undefined;
}

export function clientClassOf(pool: Pool): new () => PoolClient {
  return (pool as unknown as PoolInternals).Client;
}

/** Returns a client that has the pool's settings, except `query_timeout`, and is outside the pool. */
export function newLockClient(pool: Pool): LockClient {
  const PoolsClient: new (config: PoolConfig) => unknown = clientClassOf(pool);
  const client = new PoolsClient(pool.options) as LockClient;
  // Before 8.13, pg lets no single query override the timeout.
  if (client.connectionParameters) client.connectionParameters.query_timeout = 0;
  return client;
}

export function socketOf(client: object): Socket | undefined {
  return (client as ClientInternals).connection?.stream;
}

/**
 * Calls `onClient` with each client that the pool has, and with each later one before it has connected. It also makes
 * the pool open and hand out connections in the empty scope, since a socket keeps for life the scope that opened it.
 */
export function watchClients(pool: Pool, onClient: (client: PoolClient) => void): void {
  const internals = pool as unknown as PoolInternals;
  const { newClient, _pulseQueue: pulse } = internals;
  checkMembers('pgDriver', 'pg', { newClient, _pulseQueue: pulse, _clients: internals._clients });
  for (const client of internals._clients) onClient(client);
  internals._pulseQueue = withoutContext(pulse);
  internals.newClient = withoutContext((request: unknown) => {
    const count = internals._clients.length;
    newClient.call(pool, request);
    internals._clients.slice(count).forEach(onClient);
  });
}

/** Calls `listener` whenever the server reports `standard_conforming_strings`, which it also does on connecting. */
export function onStringMode(client: object, listener: (value: string) => void): void {
  (client as ClientInternals).connection?.on('parameterStatus', (status: Record<string, string>) => {
    if (status.parameterName === 'standard_conforming_strings') listener(status.parameterValue);
  });
}

/** The native client can't be interrupted. */
export function interruptsOf(client: object): Interrupts {
  const { processID, secretKey } = client as ClientInternals;
  const canCancel = typeof processID === 'number' && typeof secretKey === 'number';
  return {
    cancel: canCancel ? () => sendCancel(client, messageOf(CANCEL_REQUEST, processID, secretKey)) : undefined,
    destroy: () => socketOf(client)?.destroy(),
    sessionId: processID ?? 0,
  };
}

/** The request goes over a socket of its own, so it needs no login and no room in the pool. */
function sendCancel(client: object, request: Buffer): Promise<void> {
  const { host, port, ssl, sslNegotiation } = client as ClientInternals;
  return new Promise((resolve, reject) => {
    // A host name may stand for several servers, so use the address that the client reached.
    const { remotePort = port, remoteAddress = host } = socketOf(client) ?? {};
    const socket = host.startsWith('/')
      ? connect(`${host}/.s.PGSQL.${port}`)
      : connect(remotePort, remoteAddress);
    socket.setTimeout(CANCEL_LIMIT_MS, () => socket.destroy(unansweredCancelError()));
    // The server closes the socket once it has signalled the backend.
    socket.on('error', reject).on('close', () => resolve());
    if (!ssl) return void socket.resume().write(request);

    const sendOverTls = (ALPNProtocols?: string[]): void => {
      // pg makes the private key non-enumerable, so a spread would lose it.
      const given = ssl === true ? {} : { ...ssl, key: ssl.key };
      const servername = isIP(host) ? undefined : host;
      connectTls({ host, servername, ALPNProtocols, ...given, socket })
        .on('error', reject)
        .resume()
        .write(request);
    };
    if (sslNegotiation === 'direct') socket.once('connect', () => sendOverTls(['postgresql']));
    else socket.once('data', () => sendOverTls()).write(messageOf(TLS_REQUEST));
  });
}

function messageOf(...words: number[]): Buffer {
  const message = Buffer.alloc(4 * (words.length + 1));
  [message.length, ...words].forEach((word, index) => message.writeInt32BE(word, index * 4));
  return message;
}

export function checkPool(where: string, pool: Pool): void {
  const isPool = isObject(pool) && 'Client' in pool && isObject(pool.options);
  if (!isPool) throw expected(where, 'a pg Pool', pool);
}
