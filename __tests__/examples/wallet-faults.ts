/** Stops a wallet's transfer at a chosen point inside PostgreSQL, so that a fault is sure to hit it there. */
import { closing, within } from 'context-decorators';
import { Client, type Pool } from 'pg';
import { eventually } from '../support/servers.js';

/** A COMMIT that asks for this standby is durable at once, but is never answered. */
export const ABSENT_STANDBY = { synchronous_standby_names: 'absent', synchronous_commit: 'local' };

/**
 * Each trigger waits while the test holds the advisory lock for its point and process. A transfer that is sent
 * twice passes, since its copy would hide what the fault did to it.
 */
export const CREATE_STOPS = `
  CREATE FUNCTION stop() RETURNS trigger LANGUAGE plpgsql AS $$
  DECLARE id int := hashtext(TG_NAME || current_setting('application_name'));
  BEGIN
    IF NEW.key LIKE 'twice%' OR pg_try_advisory_xact_lock_shared(id) THEN RETURN NULL; END IF;
    IF TG_NAME = 'after_commit' THEN SET LOCAL synchronous_commit = on;
    ELSE PERFORM pg_advisory_xact_lock_shared(id);
    END IF;
    RETURN NULL;
  END $$;
  CREATE TRIGGER before_commit AFTER INSERT ON ledger FOR EACH ROW EXECUTE FUNCTION stop();
  CREATE CONSTRAINT TRIGGER in_commit AFTER INSERT ON ledger INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION stop();
  CREATE CONSTRAINT TRIGGER after_commit AFTER INSERT ON ledger INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION stop();`;

export type Point = 'before_commit' | 'in_commit' | 'after_commit';

const STOPPED = `FROM pg_stat_activity WHERE application_name = $1 AND wait_event IN ('advisory', 'SyncRep')`;

interface Stop {
  /** The process's `application_name`. */
  name: string;
  point: Point;
  /** Called when the stop is in place. */
  startTransfers(): void;
}

/** Runs `fault` once a transfer of the process has stopped at the point. Afterwards transfers pass again. */
export async function whileStopped(admin: Pool, stop: Stop, fault: () => Promise<unknown>) {
  const { name, point } = stop;
  const client = new Client(admin.options);
  await client.connect();
  await within(closing({ close: () => client.end() }), async () => {
    await client.query('SELECT pg_advisory_lock(hashtext($1))', [point + name]);
    stop.startTransfers();
    await eventually(async () => (await admin.query(`SELECT ${STOPPED}`, [name])).rowCount, 60_000);
    await fault();
    await client.query('SELECT pg_advisory_unlock_all()');
  });
}

/** Terminates the stopped backends of a process, and waits for their end. */
export async function terminateStopped(admin: Pool, name: string) {
  const { rows } = await admin.query<{ pid: number }>(`SELECT pid, pg_terminate_backend(pid) ${STOPPED}`, [
    name,
  ]);
  const alive = 'SELECT FROM pg_stat_activity WHERE pid = ANY($1)';
  await eventually(async () => (await admin.query(alive, [rows.map(({ pid }) => pid)])).rowCount === 0);
}

/** Terminates every backend of the processes, whatever it is doing, and gives their number. */
export async function terminateAll(admin: Pool, names: string[]) {
  const terminate = 'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = ANY($1)';
  return (await admin.query(terminate, [names])).rows.length;
}
