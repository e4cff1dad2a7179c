/**
 * The parts of a Prisma client that the driver uses. None is public: a query extension sees neither the client that
 * it was made from, nor what later extensions do, and can't move a query into a transaction.
 */
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';

/** Prisma's ticket for an interactive transaction, or for a place in `$transaction([…])`. */
export interface Ticket {
  readonly kind: 'itx' | 'batch';
  readonly id: string | number;
  readonly payload?: unknown;
}

interface ProtocolQuery {
  readonly action: string;
  readonly query: { readonly arguments?: Record<string, unknown>; readonly selection: object };
}

/** One operation, after every extension has had its say. */
export interface Request {
  readonly modelName?: string;
  readonly protocolQuery: ProtocolQuery;
  readonly transaction?: Ticket | undefined;
}

export type Send = (request: Request) => Promise<unknown>;

export interface PrismaOptions {
  readonly isolationLevel?: string | undefined;
  readonly timeout?: number | undefined;
}

/** A query, which runs when it is first awaited. */
export interface PrismaPromise extends Promise<unknown> {
  readonly spec: unknown;
  requestTransaction?(ticket: Ticket & { index: number; lock: PromiseLike<unknown> }): PromiseLike<unknown>;
}

export interface AdapterTransaction {
  readonly provider: string;
  /** On pg, the connection. The pool drops one that has been ended. */
  readonly client?: { end?(): unknown };
  executeRaw: (query: { readonly sql: string }) => Promise<unknown>;
  rollback: () => Promise<void>;
}

interface AdapterFactory {
  connect: () => Promise<{ startTransaction: (level: unknown) => Promise<AdapterTransaction> }>;
}

interface Engine {
  readonly name: string;
  transaction(action: 'start', headers: object, options: object): Promise<Omit<Ticket, 'kind'>>;
  transaction(action: 'commit' | 'rollback', headers: object, ticket: Ticket): Promise<void>;
  request(query: ProtocolQuery, options: object): Promise<unknown>;
}

export interface Internals {
  /** The prototype of every extended client, so what is set on it holds for them all. */
  readonly _originalClient: Internals;
  readonly _activeProvider: string;
  readonly _engine: Engine;
  readonly _engineConfig: { readonly transactionOptions: PrismaOptions; readonly adapter?: AdapterFactory };
  readonly _tracingHelper: { getTraceParent(): string | undefined };
  readonly _runtimeDataModel: {
    readonly models: Partial<Record<string, { readonly fields: readonly { name: string; kind: string }[] }>>;
  };
  readonly _requestHandler: { request: Send };
  _createPrismaPromise: (send: unknown, spec: unknown) => PrismaPromise;
  _createItxClient(ticket: Ticket): Internals;
  _request: (this: Internals, params: { transaction?: Ticket | undefined }) => Promise<unknown>;
  _transactionWithCallback: (
    this: Internals,
    call: { callback: (client: Internals) => unknown; options?: PrismaOptions },
  ) => Promise<unknown>;
  _transactionWithArray: (
    this: Internals,
    call: { promises: readonly (PrismaPromise | undefined)[]; options?: PrismaOptions },
  ) => Promise<unknown>;
}

const METHODS = [
  '_request',
  '_createPrismaPromise',
  '_createItxClient',
  '_transactionWithCallback',
  '_transactionWithArray',
];

/** The client that `client` was extended from, checked so that an unknown version fails here and not silently. */
export function internalsOf(client: unknown): Internals {
  if (!isObject(client) || typeof client.$extends !== 'function' || !isObject(client._originalClient)) {
    throw expected('prismaDriver', "a PrismaClient (not a transaction's client, nor a mock)", client);
  }
  const original = client._originalClient;
  const parts = [original._requestHandler, original._engine, ...METHODS.map((name) => original[name])];
  if (parts.every(Boolean)) return original as unknown as Internals;
  throw new TypeError(`prismaDriver: needs Prisma 6 or 7, but this is ${String(original._clientVersion)}.`);
}

/** The text of a raw query. */
export function sqlOf({ modelName, protocolQuery }: Request): string | undefined {
  return modelName === undefined ? (protocolQuery.query.arguments?.query as string) : undefined;
}

/** Runs SQL of the driver's own, which neither extensions nor the error log should see. */
export function executeOn(client: Internals, ticket: Ticket | undefined, sql: string): Promise<unknown> {
  const action = sql.startsWith('SELECT') ? 'queryRaw' : 'executeRaw';
  return client._engine.request(
    { action, query: { arguments: { query: sql, parameters: '[]' }, selection: {} } },
    { ...headersOf(client), interactiveTransaction: ticket, isWrite: true },
  );
}

export function headersOf(client: Internals): object {
  return { traceparent: client._tracingHelper.getTraceParent() };
}
