// The global is a getter, which would slow the rival.
import { performance } from 'node:perf_hooks';
import { contextManager, ContextVar, ExitStack, timed, withContext, within } from 'context-decorators';

const { Probe, service, tally, workload } = await import(`../kit.mjs${new URL(import.meta.url).search}`);

class Plain {
  work(n) {
    return n + 1;
  }
}

export function generator() {
  const counted = contextManager(function* () {
    tally.entered++;
    try {
      yield;
    } finally {
      tally.exited++;
    }
  });
  return workload(service(Plain, counted.decorate()));
}

export const stack = () =>
  workload(
    {
      work: (n) =>
        within(new ExitStack(), (resources) => {
          for (let i = 0; i < 10; i++) resources.enterContext(new Probe());
          return n + 1;
        }),
    },
    { contexts: 10 },
  );

function report({ durationMs }) {
  tally.entered++;
  if (durationMs >= 0) tally.exited++;
}

export const timing = () => workload(service(Plain, timed({ report })));

export const timingByHand = () =>
  workload({
    work(n) {
      const startedAt = performance.now();
      try {
        return n + 1;
      } finally {
        report({ label: 'Plain.work', durationMs: performance.now() - startedAt });
      }
    },
  });

export function variable() {
  const id = new ContextVar('id');
  class Reader {
    async work() {
      return id.get() + 1;
    }
  }
  const provide = withContext(({ args }) => id.provide(args[0]));
  return workload(service(Reader, provide), { isAsync: true, contexts: 0 });
}
