/** The real connections of a pg pool: where they are checked out, used for a transaction, and released. */
import type { Pool, PoolClient, QueryResult } from 'pg';
import type { Failure } from '../../core/protocol.js';
import { ignore } from '../../core/thenable.js';
import { refusedByPostgresql } from '../../transactions/defaults.js';
import type { BeginOptions, Execute } from '../../transactions/driver.js';
import { hasCode, isPoolTimeout, PoolExhaustedError } from '../../transactions/errors.js';
import type { TransactionManager } from '../../transactions/manager.js';
import { watchRowWaits } from '../../transactions/row-waits.js';
import type { Line } from '../databases/borrower.js';
import { answeredWithRollback, brokeBeforeCommit, silentConnectionError } from '../databases/drivers.js';
import type { PoolKind } from '../databases/pools.js';
import { postgresqlBegin, postgresqlRules } from '../databases/postgresql.js';
import { sqlRecords } from '../databases/sql-records.js';
import { cancellerOf, onStringMode, sessionIdOf, socketOf } from './internals.js';

/** What the driver knows of one client of a routed pool. */
interface ClientState {
  /** Whether a transaction of ours has it. */
  isOurs: boolean;
  /** Its `standard_conforming_strings`, once that is known. */
  stringMode?: string;
  /** The first sign that it is broken. */
  breakage?: Failure;
  readonly rules: typeof postgresqlRules;
}

const states = new WeakMap<PoolClient, ClientState>();

/** The first call for a client starts to listen to it. */
export function stateOf(client: PoolClient): ClientState {
  const known = states.get(client);
  if (known) return known;
  const refusedStatement = (sql: string): string | undefined =>
    refusedByPostgresql(sql, state.stringMode === 'off');
  const state: ClientState = { isOurs: false, rules: { ...postgresqlRules, refusedStatement } };
  onStringMode(client, (mode) => (state.stringMode = mode));
  // The pool doesn't listen while a client is checked out, and a broken connection would end the process.
  client.on('error', (error) => (state.breakage ??= { error }));
  states.set(client, state);
  return state;
}

export type OnClient = (
  error: unknown,
  client: PoolClient | undefined,
  release: (mustClose?: boolean) => void,
) => void;

/** @param take Takes a connection past the routing. */
export function connectionsOf(
  poolOf: () => Pool,
  take: (done: OnClient) => void,
): PoolKind<PoolClient>['connections'] {
  return {
    get maxConnections() {
      return poolOf().options.max;
    },
    beginsReadOnly: true,
    rules: postgresqlRules,
    records: sqlRecords('postgresql', {
      query: async (sql, values) => (await poolOf().query<object>(sql, values)).rows,
      execute: async (sql, values) => (await poolOf().query(sql, values)).rowCount ?? 0,
    }),
    begin: (run, options) => transact(take, run, options),
  };
}

function checkOut(take: (done: OnClient) => void): Promise<[PoolClient, (mustClose: boolean) => void]> {
  return new Promise((resolve, reject) =>
    take((error, client, release) => {
      if (!client) return reject(isPoolTimeout(error) ? exhausted(error) : error);
      // The last holder has this same object. If it releases again, as Knex does after a stream, that must do nothing.
      client.release = ignore;
      resolve([client, release]);
    }),
  );
}

function exhausted(cause: unknown): Error {
  const why = "The pool is exhausted, or the database doesn't answer.";
  return new PoolExhaustedError(`Got no connection within the pool's connectionTimeoutMillis. ${why}`, {
    cause,
  });
}

async function transact(
  take: (done: OnClient) => void,
  run: (line: Line<PoolClient>, execute: Execute) => Promise<void>,
  options: BeginOptions,
): Promise<void> {
  const [client, giveBack] = await checkOut(take);
  const line: Line<PoolClient> = { send: (statement, sql) => options.guard(() => statement(client), sql) };
  const state = stateOf(client);
  state.isOurs = true;
  let isReleased = false;
  /** Until the server has answered COMMIT or ROLLBACK, the connection's next user could commit our writes. */
  let mayBeOpen = false;
  const release = (): void => {
    if (isReleased) return;
    isReleased = true;
    const mustClose = mayBeOpen || state.breakage !== undefined || Boolean(line.locks?.length);
    state.isOurs = mustClose;
    giveBack(mustClose);
  };
  const destroy = (): void => {
    if (isReleased) return;
    state.breakage ??= { error: silentConnectionError() };
    release();
    // With `pipeline`, pg's own `end` waits for the running statement.
    socketOf(client)?.destroy();
  };

  try {
    options.onConnect?.({ cancel: cancellerOf(client), destroy, sessionId: sessionIdOf(client) });
    options.setRules?.(state.rules);
    state.stringMode ??= await stringModeOf(client);
    mayBeOpen = true;
    await client.query(postgresqlBegin(options));
    try {
      await run(line, (sql) => client.query(sql));
    } catch (error) {
      // Closing the connection rolls back too.
      if (!state.breakage) await client.query('ROLLBACK');
      mayBeOpen = false;
      throw error;
    }
    if (state.breakage) throw brokeBeforeCommit(state.breakage);
    let answer: QueryResult;
    try {
      answer = await client.query('COMMIT');
      mayBeOpen = false;
    } catch (error) {
      // `idle_in_transaction_session_timeout` (25P03) refuses the COMMIT, but also ends the session.
      mayBeOpen = !postgresqlRules.isCommitRefusal(error) || hasCode(error, '25P03');
      throw error;
    }
    if (answer.command === 'ROLLBACK') throw answeredWithRollback();
  } finally {
    release();
  }
}

/** Runs a statement outside every transaction, and cancels it if it waits for a row of one that waits for it. */
export async function unlessDeadlocked<T>(
  manager: TransactionManager,
  client: PoolClient,
  statement: () => PromiseLike<T>,
): Promise<T> {
  let deadlock: (Failure & { readonly cancelled: unknown }) | undefined;
  const stop = watchRowWaits(manager, sessionIdOf(client), (error) => {
    deadlock = { error, cancelled: cancellerOf(client)?.().catch(() => socketOf(client)?.destroy()) };
  });
  try {
    return await statement();
  } catch (error) {
    throw deadlock ? deadlock.error : error;
  } finally {
    stop?.();
    // A request that is still under way could hit the next statement.
    if (deadlock) await deadlock.cancelled;
  }
}

/** Only a connection that is older than the driver must be asked. */
async function stringModeOf(client: PoolClient): Promise<string> {
  const { rows } = await client.query<unknown[]>({
    text: 'SHOW standard_conforming_strings',
    rowMode: 'array',
  });
  return String(rows[0][0]);
}
