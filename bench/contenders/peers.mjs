import With, { AsyncWith, contextmanager } from '../../build/bench/contextlib.mjs';

const { Probe, tally, workload } = await import(`../kit.mjs${new URL(import.meta.url).search}`);

export const asyncMethod = () =>
  workload(
    {
      async work(n) {
        return (await AsyncWith(new Probe(), async () => n + 1)).result;
      },
    },
    { isAsync: true },
  );

export function generator() {
  const counted = contextmanager(function* () {
    tally.entered++;
    try {
      yield;
    } finally {
      tally.exited++;
    }
  });
  return workload({ work: (n) => With(counted(), () => n + 1).result });
}

export async function variable() {
  const { ClsServiceManager } = await import('nestjs-cls');
  const cls = ClsServiceManager.getClsService();
  const work = (n) => cls.runWith({ id: n }, async () => cls.get('id') + 1);
  return workload({ work }, { isAsync: true, contexts: 0 });
}
