/** The driver does no I/O, which would hide the cost of finding the database. */
import { transactional, Transactions } from 'context-decorators/transactions';

const { service, tally, workload } = await import(`../kit.mjs${new URL(import.meta.url).search}`);

function under(decorator) {
  class Service {
    db = new Transactions({
      handle: undefined,
      async begin(run) {
        tally.entered++;
        await run();
        tally.exited++;
      },
    });

    async work(n) {
      return n + 1;
    }
  }
  return workload(service(Service, decorator), { isAsync: true });
}

export const bare = () => under(transactional());
export const withFunction = () => under(transactional(({ self }) => self.db));
