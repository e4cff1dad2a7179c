/** A real client of a pg pool while one transaction has it: where it is checked out, begins, ends and is released. */
import type { PoolClient, QueryResult } from 'pg';
import type { Failure } from '../../core/protocol.js';
import { ignore } from '../../core/thenable.js';
import { refusedByPostgresql } from '../../transactions/defaults.js';
import type { BeginOptions, DatabaseRules, Execute } from '../../transactions/driver.js';
import { hasCode, isPoolTimeout, PoolExhaustedError, rolledBack } from '../../transactions/errors.js';
import type { PoolTarget } from '../databases/borrower.js';
import { brokeBeforeCommit, silentConnectionError } from '../databases/drivers.js';
import type { PoolRouter } from '../databases/pools.js';
import { confineSettings } from '../databases/postgresql-session.js';
import { postgresqlBegin, postgresqlRules } from '../databases/postgresql.js';
import { interruptsOf, onStringMode } from './internals.js';

/** What the driver knows of one client of a routed pool. */
interface ClientState {
  /** Whether a transaction of ours has the client. */
  isCheckedOut: boolean;
  /** The session's `standard_conforming_strings`, once that is known. It decides how `rules` read a backslash. */
  stringMode?: string;
  /** The first sign that the connection is broken. */
  breakage?: Failure;
  readonly rules: DatabaseRules;
}

const states = new WeakMap<PoolClient, ClientState>();

/** The first call for a client starts to listen to it. */
export function stateOf(client: PoolClient): ClientState {
  const known = states.get(client);
  if (known) return known;
  const refusedStatement = (sql: string): string | undefined =>
    refusedByPostgresql(sql, state.stringMode === 'off');
  const state: ClientState = { isCheckedOut: false, rules: { ...postgresqlRules, refusedStatement } };
  onStringMode(client, (mode) => (state.stringMode = mode));
  // The pool doesn't listen while a client is in use, and a broken connection would then end the process.
  client.on('error', (error) => (state.breakage ??= { error }));
  states.set(client, state);
  return state;
}

/** The driver's `begin`. */
export async function transact(
  router: PoolRouter<PoolClient>,
  run: (target: PoolTarget<PoolClient>, execute: Execute) => Promise<void>,
  options: BeginOptions,
): Promise<void> {
  const [client, giveBack] = await checkOut(router);
  const state = stateOf(client);
  state.isCheckedOut = true;
  const target: PoolTarget<PoolClient> = {
    send(statement, sql, values) {
      try {
        if (sql !== undefined) confineSettings(router, sql, values);
      } catch (error) {
        return Promise.reject(error);
      }
      return options.guard(() => statement(client), sql);
    },
  };
  let isReleased = false;
  /** Until the server has answered COMMIT or ROLLBACK, the connection's next user could commit our writes. */
  let mayBeOpen = false;
  const release = (): void => {
    if (isReleased) return;
    isReleased = true;
    const mustClose = mayBeOpen || state.breakage !== undefined || Boolean(target.locks?.length);
    if (!mustClose) state.isCheckedOut = false;
    giveBack(mustClose);
  };
  const interrupts = interruptsOf(client);
  const destroy = (): void => {
    if (isReleased) return;
    state.breakage ??= { error: silentConnectionError() };
    release();
    // The pool has called the client's `end`, but with `pipeline` that waits for the running statement.
    interrupts.destroy();
  };
  let cancelling: PromiseLike<unknown> | undefined;
  const cancel = interrupts.cancel && (() => (cancelling = interrupts.cancel?.() as PromiseLike<unknown>));

  try {
    options.onConnect?.({ ...interrupts, cancel, destroy });
    options.setRules?.(state.rules);
    state.stringMode ??= await askStringMode(client);
    mayBeOpen = true;
    await client.query(postgresqlBegin(options));
    try {
      await run(target, (sql) => client.query(sql));
    } catch (error) {
      // A broken connection is closed, which rolls back too.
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
    if (answer.command === 'ROLLBACK') throw rolledBack('the server answered COMMIT with ROLLBACK');
  } finally {
    // A request to cancel a COMMIT that has since been answered would hit the client's next user.
    if (cancelling && !mayBeOpen) await cancelling.then(ignore, destroy);
    release();
  }
}

type GiveBack = (mustClose: boolean) => void;

function checkOut(router: PoolRouter<PoolClient>): Promise<[PoolClient, GiveBack]> {
  return new Promise((resolve, reject) =>
    router.take((error: unknown, client: PoolClient | undefined, giveBack: GiveBack) => {
      if (!client) return reject(isPoolTimeout(error) ? exhaustedError(error) : error);
      // The client's last user still has this object. If that releases it again, the transaction must keep it.
      client.release = ignore;
      resolve([client, giveBack]);
    }),
  );
}

function exhaustedError(cause: unknown): Error {
  const why = "The pool is exhausted, or the database doesn't answer.";
  return new PoolExhaustedError(`Got no connection within the pool's connectionTimeoutMillis. ${why}`, {
    cause,
  });
}

/** The server reports the mode when a connection opens, so only one that is older than the driver must be asked. */
async function askStringMode(client: PoolClient): Promise<string> {
  const { rows } = await client.query<unknown[]>({
    text: 'SHOW standard_conforming_strings',
    rowMode: 'array',
  });
  return String(rows[0][0]);
}
