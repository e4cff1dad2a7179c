/**
 * Every member of Prisma that the driver uses and Prisma doesn't publish. The published way, a query extension, is not
 * enough: it misses the queries of the base client and of later extensions, and can't move a query into a transaction.
 */
import type { Pool } from 'pg';
import { expected } from '../../core/misuse.js';
import { checkChoice } from '../../core/options.js';
import { ignore, isObject } from '../../core/thenable.js';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { runInScope } from '../../scope/storage.js';
import type { Isolation } from '../../transactions/driver.js';
import { checkMembers } from '../databases/drivers.js';
import { withoutContext } from '../databases/pools.js';

export type DatabaseName = 'postgresql' | 'mysql' | 'sqlite';

/** Names a request's interactive transaction (`itx`), or its place in `$transaction([…])` (`batch`). */
export interface Ticket {
  readonly kind: 'itx' | 'batch';
  readonly id: string | number;
  readonly payload?: unknown;
}

interface ProtocolQuery {
  readonly action: string;
  readonly query: { readonly arguments?: Record<string, unknown>; readonly selection: object };
}

export interface PrismaRequest {
  readonly modelName?: string;
  readonly protocolQuery: ProtocolQuery;
  readonly transaction?: Ticket | undefined;
}

export type SendRequest = (request: PrismaRequest) => Promise<unknown>;

export interface PrismaOptions {
  readonly isolationLevel?: string | undefined;
  readonly timeout?: number | undefined;
}

/** A query, which runs when it is first awaited. */
export interface PrismaPromise extends Promise<unknown> {
  readonly spec: unknown;
  requestTransaction?(ticket: Ticket & { index: number; lock: PromiseLike<unknown> }): PromiseLike<unknown>;
}

type Query = { readonly sql: string };

interface AdapterTransaction {
  readonly client: { query(...args: unknown[]): unknown };
  queryRaw: (query: Query) => Promise<unknown>;
  executeRaw: (query: Query) => Promise<unknown>;
  rollback: () => Promise<void>;
}

interface AdapterFactory {
  readonly adapterName: string;
  readonly externalPool?: Pool | null;
  readonly config?: object;
  readonly options?: { readonly schema?: string };
  connect: () => Promise<Record<string, (argument: unknown) => Promise<unknown>>>;
}

interface Engine {
  readonly name: string;
  transaction(action: 'start', headers: object, options: object): Promise<Omit<Ticket, 'kind'>>;
  transaction(action: 'commit' | 'rollback', headers: object, ticket: Ticket): Promise<void>;
  request(query: ProtocolQuery, options: object): Promise<{ data: EngineAnswer }>;
}

interface EngineAnswer {
  readonly queryRaw?: { readonly columns: string[]; readonly rows: unknown[][] };
  /** The Rust engine wraps its answer once more. */
  readonly data?: EngineAnswer;
}

export interface PrismaInternals {
  $queryRawUnsafe(sql: string, ...values: unknown[]): Promise<unknown[]>;
  $executeRawUnsafe(sql: string, ...values: unknown[]): Promise<number>;
  /** The base client. It is the prototype of every extended client, so what is set on it holds for them all. */
  readonly _originalClient: PrismaInternals;
  readonly _activeProvider: string;
  readonly _engine: Engine;
  readonly _engineConfig: {
    readonly transactionOptions: PrismaOptions;
    readonly adapter?: AdapterFactory;
    readonly overrideDatasources?: unknown;
    readonly accelerateUrl?: string;
  };
  readonly _tracingHelper: { getTraceParent(): string | undefined };
  readonly _runtimeDataModel: {
    readonly models: Partial<Record<string, { readonly fields: readonly { name: string; kind: string }[] }>>;
  };
  readonly _requestHandler: {
    request: SendRequest;
    handleAndLogRequestError: (failure: { error: unknown }) => never;
    /** The loader holds back each request for which `batchBy` returns a key, until the end of the tick. */
    readonly dataloader: { readonly options: { batchBy: (request: PrismaRequest) => string | undefined } };
  };
  _createPrismaPromise: (send: unknown, spec: unknown) => PrismaPromise;
  _createItxClient(ticket: Ticket): PrismaInternals;
  _request: (this: PrismaInternals, params: { transaction?: Ticket | undefined }) => Promise<unknown>;
  _transactionWithCallback: (
    this: PrismaInternals,
    call: { callback: (client: PrismaInternals) => unknown; options?: PrismaOptions },
  ) => Promise<unknown>;
  _transactionWithArray: (
    this: PrismaInternals,
    call: { promises: readonly (PrismaPromise | undefined)[]; options?: PrismaOptions },
  ) => Promise<unknown>;
}

const MEMBERS = `_request _createPrismaPromise _createItxClient _transactionWithCallback _transactionWithArray
  _engine.transaction _engine.request _engineConfig.transactionOptions _runtimeDataModel.models _tracingHelper
  _requestHandler.handleAndLogRequestError _requestHandler.dataloader.options.batchBy`;

/** Checks `client`, and returns the base client that it was extended from. */
export function internalsOf(client: unknown): PrismaInternals {
  if (!isObject(client) || typeof client.$extends !== 'function' || !isObject(client._originalClient)) {
    const kind = "a PrismaClient of Prisma 6 or 7 (not a transaction's client, nor a mock)";
    throw expected('prismaDriver', kind, client);
  }
  const base: unknown = client._originalClient;
  const find = (path: string): unknown =>
    path.split('.').reduce((found, name) => isObject(found) && found[name], base);
  const adapter = find('_engineConfig.adapter') as AdapterFactory | undefined;
  checkMembers('prismaDriver', 'Prisma', {
    ...Object.fromEntries(MEMBERS.split(/\s+/).map((path) => [path, find(path)])),
    '_engine.name': /^(Client|Library|Binary|DataProxy|Accelerate)Engine$/.test(String(find('_engine.name'))),
    externalPool: adapter?.adapterName !== '@prisma/adapter-pg' || 'externalPool' in adapter,
  });
  return base as PrismaInternals;
}

export function databaseOf({ _activeProvider: provider }: PrismaInternals): DatabaseName {
  return (provider === 'postgres' ? 'postgresql' : provider) as DatabaseName;
}

/** Whether it has the Rust engine of Prisma 6, which calls its adapter outside the async context of the query. */
export function isRust(client: PrismaInternals): boolean {
  return client._engine.name !== 'ClientEngine';
}

/** Returns the settings that name the client's database, role and schema. Some adapters hide theirs. */
export function settingsOf({
  _engineConfig: { adapter, overrideDatasources, accelerateUrl },
}: PrismaInternals): unknown {
  const config = Object.entries(adapter?.config ?? {}).filter(([, value]) => !isObject(value));
  return [config, adapter?.options?.schema, overrideDatasources, accelerateUrl];
}

const LEVELS = {
  ReadUncommitted: 'read uncommitted',
  ReadCommitted: 'read committed',
  RepeatableRead: 'repeatable read',
  Serializable: 'serializable',
} as const;

/** Returns the isolation that `options` ask for. Without `options`, it returns the client's default. */
export function isolationOf(
  client: PrismaInternals,
  options = client._engineConfig.transactionOptions,
): Isolation | undefined {
  checkChoice('$transaction', 'isolationLevel', options.isolationLevel, Object.keys(LEVELS));
  return LEVELS[options.isolationLevel as keyof typeof LEVELS];
}

/** Returns the text of a raw query. */
export function sqlOf({ modelName, protocolQuery }: PrismaRequest): string | undefined {
  return modelName === undefined ? (protocolQuery.query.arguments?.query as string) : undefined;
}

export function valuesOf({ protocolQuery }: PrismaRequest): unknown {
  return JSON.parse(protocolQuery.query.arguments?.parameters as string);
}

export function isRead({ protocolQuery }: PrismaRequest): boolean {
  return /^(find|aggregate|groupBy)/.test(protocolQuery.action);
}

/** Runs SQL of the driver's own, which neither extensions nor the error log should see. It returns the rows. */
export async function executeOn(
  client: PrismaInternals,
  ticket: Ticket | undefined,
  sql: string,
): Promise<object[]> {
  const action = /^(SELECT|SHOW)/.test(sql) ? 'queryRaw' : 'executeRaw';
  const { data } = await client._engine.request(
    { action, query: { arguments: { query: sql, parameters: '[]' }, selection: {} } },
    { ...headersOf(client), interactiveTransaction: ticket, isWrite: true },
  );
  const { columns = [], rows = [] } = (data.data ?? data).queryRaw ?? {};
  return rows.map((row) => Object.fromEntries(columns.map((name, index) => [name, row[index]])));
}

/** The longest delay of a timer. Prisma has no way to turn its limits off. */
const NO_LIMITS = { maxWait: 2 ** 31 - 1, timeout: 2 ** 31 - 1 };

/** Begins an interactive transaction. That may open a connection, which must not keep the caller's context. */
export async function startTransaction(
  client: PrismaInternals,
  level: Isolation | undefined,
): Promise<Ticket> {
  const isolationLevel = level?.replace(/(?:^| )(\w)/g, (_, letter: string) => letter.toUpperCase());
  const started = await runInScope(EMPTY_SCOPE, () =>
    client._engine.transaction('start', headersOf(client), { ...NO_LIMITS, isolationLevel }),
  );
  return { kind: 'itx', ...started };
}

export function endTransaction(
  client: PrismaInternals,
  ticket: Ticket,
  how: 'commit' | 'rollback',
): Promise<void> {
  return client._engine.transaction(how, headersOf(client), ticket);
}

function headersOf(client: PrismaInternals): object {
  return { traceparent: client._tracingHelper.getTraceParent() };
}

const UNPREPARABLE = /^(SHOW WARNINGS|(RELEASE |ROLLBACK TO )?SAVEPOINT \w+)$/;

/**
 * Makes the adapter open its connections outside every context, and applies the two repairs below to its
 * transactions. It has no effect on a client that has connected already.
 */
export function repairAdapter(client: PrismaInternals): void {
  const factory = client._engineConfig.adapter;
  if (!factory || isRust(client)) return;
  const connect = withoutContext(factory.connect.bind(factory));
  factory.connect = async () => {
    const adapter = await connect();
    const [queryRaw, executeRaw, start] = ['queryRaw', 'executeRaw', 'startTransaction'].map((name) =>
      withoutContext(adapter[name].bind(adapter)),
    );
    const startTransaction = async (level: unknown): Promise<unknown> => {
      const transaction = (await start(level)) as AdapterTransaction;
      if (factory.adapterName === '@prisma/adapter-mariadb') sendCommandsAsText(transaction);
      return releaseAtFailedEnd(transaction);
    };
    return Object.assign(adapter, { queryRaw, executeRaw, startTransaction });
  };
}

/** Prisma 7 prepares every statement, but MySQL can't prepare those that match `UNPREPARABLE`. */
function sendCommandsAsText(transaction: AdapterTransaction): void {
  const query = transaction.client.query.bind(transaction.client);
  const asText: unknown = Object.create(transaction, { client: { value: { query, execute: query } } });
  for (const name of ['queryRaw', 'executeRaw'] as const) {
    const method = transaction[name];
    transaction[name] = (each) => method.call(UNPREPARABLE.test(each.sql) ? asText : transaction, each);
  }
}

/** When COMMIT or ROLLBACK fails, Prisma 6 never releases the connection, so a few conflicts would empty the pool. */
function releaseAtFailedEnd(transaction: AdapterTransaction): AdapterTransaction {
  const execute = transaction.executeRaw.bind(transaction);
  transaction.executeRaw = (query) => {
    // Only Prisma sends these exact words. The driver's own, such as COMMIT WORK, must keep the connection.
    if (query.sql !== 'COMMIT' && query.sql !== 'ROLLBACK') return execute(query);
    return execute(query).catch(async (error: unknown) => {
      // Despite its name, `rollback` only releases the connection. Prisma 7 calls it too, and must not release twice.
      const released = transaction.rollback().catch(ignore);
      transaction.rollback = () => released;
      await released;
      throw error;
    });
  };
  return transaction;
}

/** An error in the shape that the databases' rules read. */
export interface ServerError {
  readonly code?: unknown;
  readonly errno?: number;
  readonly severity?: unknown;
  readonly message?: unknown;
}

/** How the Rust engine quotes an error for which it has no code of its own. */
const QUOTED_CODE = /(?:PostgresError|MysqlError) \{ code: "?(\w+)/;

/** Returns what the database said, without Prisma's wrapping. */
export function serverErrorOf(error: unknown): ServerError {
  if (!isObject(error)) return {};
  const { code, message } = error;
  const meta = isObject(error.meta) ? error.meta : {};
  const wrapper = isObject(meta.driverAdapterError) ? meta.driverAdapterError : error;
  const details = wrapper.name === 'DriverAdapterError' && isObject(wrapper.cause) ? wrapper.cause : {};
  const found =
    details.originalCode ?? details.code ?? meta.code ?? QUOTED_CODE.exec(String(message))?.[1] ?? code;
  return { code: found, errno: Number(found), severity: details.severity, message };
}
