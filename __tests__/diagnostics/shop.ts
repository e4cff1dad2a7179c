/** A service with a method for each kind of work. Each runs the body that it is given. */
import { limited, locked } from 'context-decorators';
import { observe, type DiagnosticEvent } from 'context-decorators/diagnostics';
import { transactional } from 'context-decorators/transactions';
import { FakeDatabase } from '../locking/fake-database.js';
import { FakeProvider } from '../locking/fake-provider.js';

type Body = () => unknown;

export const sleep = (ms: number) => new Promise<void>((resolve) => setTimeout(resolve, ms));
export const taking = (ms: number) => () => sleep(ms);
export const conflict = () => Object.assign(new Error('could not serialize'), { code: '40001' });
export const NOTHING = { locks: [], transactions: [] };

export class Shop {
  readonly provider = new FakeProvider();
  readonly database = new FakeDatabase();

  @locked({ key: ({ args: [key] }) => key })
  async pay(_key: string | string[], body?: Body) {
    await body?.();
  }

  @locked({ key: ({ args: [key] }) => key, timeoutMs: 50 })
  async refund(_key: string | string[], body?: Body) {
    await body?.();
  }

  @locked()
  async restock(body?: Body) {
    await body?.();
  }

  @locked({ key: ({ args: [key] }) => key, provider: ({ self }) => self.provider })
  async ship(_key: string, body?: Body) {
    await body?.();
  }

  @limited({ permits: 2, key: 'printer' })
  async print(body?: Body) {
    await body?.();
  }

  @transactional(({ self }) => self.database.db, { retries: 1 })
  async order(body?: Body) {
    await body?.();
  }
}

/** Gives the events of each test. */
export function recordEvents() {
  const events: DiagnosticEvent[] = [];
  let stop: () => void;
  beforeEach(() => {
    events.length = 0;
    stop = observe((event) => events.push(event));
  });
  afterEach(() => stop());
  return events;
}
