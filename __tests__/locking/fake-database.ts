import { within } from 'context-decorators';
import { Transactions } from 'context-decorators/transactions';

/** Transactions on a driver that only logs how each ends, and lets a test hold that end back. */
export class FakeDatabase {
  readonly log: string[] = [];
  beforeEnd: ((end: 'COMMIT' | 'ROLLBACK') => unknown) | undefined;
  readonly db = new Transactions<{ query(sql?: string): Promise<unknown> }>({
    handle: { query: async () => undefined },
    rules: { snapshotUse: (sql) => (sql.endsWith('FOR UPDATE') ? undefined : 'reads') },
    begin: async (run, { guard }) => {
      const execute = async () => undefined;
      const running = run({ query: (sql) => guard(execute, sql) }, execute);
      const end = await running.then(
        () => 'COMMIT' as const,
        () => 'ROLLBACK' as const,
      );
      await this.beforeEnd?.(end);
      this.log.push(end);
      await running;
    },
  });

  readonly tx = (
    body: () => unknown,
    options?: Parameters<FakeDatabase['db']['transaction']>[0],
  ): Promise<unknown> => within(this.db.transaction(options), async () => await body());

  readonly query = (sql?: string) => this.db.current().query(sql);

  readonly savepoint = (body: () => unknown) => this.tx(body, { propagation: 'savepoint' });
}
