/** What differs between ioredis and node-redis. */
import { expected } from '../../core/misuse.js';
import { ignore, isObject } from '../../core/thenable.js';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { runInScope } from '../../scope/storage.js';

interface IoRedis {
  eval(script: string, keyCount: number, ...keysAndArgs: string[]): Promise<unknown>;
}

interface NodeRedis {
  eval(script: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>;
}

/** An ioredis or node-redis client, for one server or a cluster. */
export type RedisClient = IoRedis | NodeRedis;

/** The user's client, of either library. */
export interface AdaptedClient {
  readonly isCluster: boolean;
  /**
   * Plain `EVAL`, not `EVALSHA`: it works at once after a restart, and a second try after `NOSCRIPT` could be
   * overtaken by the release that was sent behind it. Both libraries apply their own key prefix. It runs outside
   * the caller's async context, which a connection that the command opens would keep.
   */
  run(script: string, key: string, args: string[]): Promise<unknown>;
  /** Call it before sending commands. What it returns tells whether the client may have sent one of them twice. */
  watchForResend(): () => boolean;
  /** Throws for a client that can't be duplicated, such as a pool. */
  duplicate(): Duplicate;
}

/** A connection of our own, with the settings of the user's. */
export interface Duplicate {
  connectAndSubscribe(channel: string, onMessage: (message: string) => void): Promise<void>;
  /** Calls `listener` when this connection fails, or when the user closes theirs. */
  onEnd(listener: () => void): void;
  close(): void;
}

interface RedisConnection {
  readonly status?: string;
  on(event: string, listener: (...args: string[]) => void): unknown;
  off(event: string, listener: () => void): unknown;
  duplicate(...overrides: object[]): RedisConnection;
  connect(): Promise<unknown>;
  subscribe(channel: string, listener?: (message: string) => void): Promise<unknown>;
  sendCommand(key: string, isReadOnly: boolean, command: string[]): Promise<unknown>;
  destroy?(): unknown;
  disconnect(): unknown;
}

/** Each client has one adapter, so that any number of providers add one listener to it. */
const adapted = new WeakMap<RedisClient, AdaptedClient>();

export function adapt(where: string, client: RedisClient): AdaptedClient {
  const known = adapted.get(client) ?? newAdapter(where, client);
  adapted.set(client, known);
  return known;
}

function newAdapter(where: string, client: RedisClient): AdaptedClient {
  if (isLegacy(client)) {
    throw new TypeError(
      `${where}: this node-redis client is in legacy mode, and takes callbacks. Pass the client that ` +
        `legacy() was called on, or one made without legacyMode.`,
    );
  }
  if (isObject(client) && 'evalsha' in client)
    return adaptIoRedis(client as unknown as IoRedis & RedisConnection);
  if (isObject(client) && typeof client.evalSha === 'function') {
    return adaptNodeRedis(client as unknown as NodeRedis & RedisConnection);
  }
  throw expected(where, 'an ioredis or node-redis client', client);
}

/** node-redis 4 has an option for it, and later versions a class. */
function isLegacy(client: unknown): boolean {
  const shape = Object(client) as { options?: { legacyMode?: boolean }; constructor?: { name: string } };
  return shape.options?.legacyMode === true || shape.constructor?.name === 'RedisLegacyClient';
}

function adaptIoRedis(client: IoRedis & RedisConnection): AdaptedClient {
  const isCluster = 'isCluster' in client && client.isCluster === true;
  let disconnects = 0;
  (client as Partial<RedisConnection>).on?.(isCluster ? '-node' : 'close', () => disconnects++);
  return {
    isCluster,
    run: (script, key, args) => runInScope(EMPTY_SCOPE, () => client.eval(script, 1, key, ...args)),
    watchForResend() {
      // A command that starts in the offline queue goes out once, however many attempts to connect fail.
      const before = client.status === 'ready' ? disconnects : Infinity;
      return () => disconnects > before;
    },
    duplicate() {
      const overrides = { lazyConnect: true, enableOfflineQueue: true };
      const own = isCluster
        ? client.duplicate([], { ...overrides, clusterRetryStrategy: null })
        : client.duplicate({ ...overrides, retryStrategy: null });
      return duplicateOf(client, own, {
        subscribe(channel, onMessage) {
          own.on('message', (_channel, message) => onMessage(message));
          return own.subscribe(channel);
        },
        // On a socket that has closed already, ioredis would start a timer that keeps the process alive.
        close: () => own.status === 'end' || own.disconnect(),
      });
    },
  };
}

function adaptNodeRedis(client: NodeRedis & RedisConnection): AdaptedClient {
  const isCluster = 'masters' in client;
  // The cluster of node-redis 4, which has no `destroy`, sends `eval` to any node unless it is told the key.
  const run: AdaptedClient['run'] =
    isCluster && !client.destroy
      ? (script, key, args) => client.sendCommand(key, false, ['EVAL', script, '1', key, ...args])
      : (script, key, args) => client.eval(script, { keys: [key], arguments: args });
  return {
    isCluster,
    run: (script, key, args) => runInScope(EMPTY_SCOPE, () => run(script, key, args)),
    // It rejects a command whose reply was lost.
    watchForResend: () => () => false,
    duplicate() {
      // A cache would be shared with the user's client, and emptied when ours closes.
      const own = client.duplicate({ minimizeConnections: true, clientSideCache: undefined });
      return duplicateOf(client, own, {
        subscribe: (channel, onMessage) => own.subscribe(channel, onMessage),
        close: () => (own.destroy ? own.destroy() : own.disconnect()),
      });
    },
  };
}

/** A node-redis cluster says 'disconnect' where the others say 'end'. */
const END_EVENTS = ['end', 'disconnect'];

function duplicateOf(
  original: RedisConnection,
  own: RedisConnection,
  library: {
    subscribe(channel: string, onMessage: (message: string) => void): Promise<unknown>;
    close(): unknown;
  },
): Duplicate {
  let notify: () => void = ignore;
  let isClosed = false;
  const end = (): void => notify();
  // node-redis throws, or rejects, if it is closed already.
  const disconnect = (): void => void new Promise((done) => done(library.close())).catch(ignore);
  for (const event of END_EVENTS) original.on(event, end);
  for (const event of [...END_EVENTS, 'error']) own.on(event, end);
  return {
    async connectAndSubscribe(channel, onMessage) {
      try {
        await own.connect();
        if (!isClosed) await library.subscribe(channel, onMessage);
      } finally {
        // Closing a node-redis client doesn't stop a socket that is still connecting.
        if (isClosed) disconnect();
      }
    },
    onEnd: (listener) => void (notify = listener),
    close() {
      isClosed = true;
      notify = ignore;
      for (const event of END_EVENTS) original.off(event, end);
      disconnect();
    },
  };
}
