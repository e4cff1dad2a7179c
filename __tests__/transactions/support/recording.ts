import { Transactions, type Driver } from 'context-decorators/transactions';

export interface Recorder {
  name: 'plain' | 'transaction';
  /** Logs `sql`, and answers as `answer` does. */
  send(sql: string, answer?: () => unknown): Promise<unknown>;
}

/** A database that only tells what it is asked to do, for what no real one can be made to do on cue. */
export function recording({
  maxWaitMs,
  commit,
  cancel,
  ...members
}: Partial<Driver<Recorder>> & {
  maxWaitMs?: number;
  commit?: () => unknown;
  cancel?: () => Promise<unknown>;
} = {}) {
  const log: string[] = [];
  const send = async (sql: string, answer?: () => unknown) => (log.push(sql), await answer?.());
  const driver: Driver<Recorder> = {
    handle: { name: 'plain', send: (sql) => send(`plain ${sql}`) },
    async begin(run, { guard, onConnect }) {
      onConnect?.({ cancel, destroy: () => void log.push('destroy') });
      log.push('begin');
      try {
        await run(
          { name: 'transaction', send: (sql, answer) => guard(() => send(sql, answer), sql) },
          (sql) => send(sql.replace(/ context_\S+$/, '')),
        );
      } catch (error) {
        log.push('rollback');
        throw error;
      }
      await send('commit', commit);
    },
    ...members,
  };
  return { log, driver, db: new Transactions(driver, { maxWaitMs }) };
}
