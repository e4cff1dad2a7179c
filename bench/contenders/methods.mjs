import { withContext } from 'context-decorators';
import { minimal } from '../minimal.mjs';

const { Probe, service, workload } = await import(`../kit.mjs${new URL(import.meta.url).search}`);

class Sync {
  work(n) {
    return n + 1;
  }
}

class Async {
  async work(n) {
    return n + 1;
  }
}

const probe = () => new Probe();
const three = (decorator) => service(Async, decorator(probe), decorator(probe), decorator(probe));

export const sync = () => workload(service(Sync, withContext(probe)));
export const syncMinimal = () => workload(service(Sync, minimal(probe)));
export const async = () => workload(service(Async, withContext(probe)), { isAsync: true });
export const asyncMinimal = () => workload(service(Async, minimal(probe)), { isAsync: true });
export const stacked = () => workload(three(withContext), { isAsync: true, contexts: 3 });
export const stackedMinimal = () => workload(three(minimal), { isAsync: true, contexts: 3 });

export const syncInline = () =>
  workload({
    work(n) {
      const manager = probe();
      manager.enter();
      try {
        return n + 1;
      } finally {
        manager.exit();
      }
    },
  });

export const asyncInline = () =>
  workload(
    {
      async work(n) {
        const manager = probe();
        manager.enter();
        try {
          return n + 1;
        } finally {
          manager.exit();
        }
      },
    },
    { isAsync: true },
  );
