// This file loads on Node 24 and later only.
const { Probe, workload } = await import(`../kit.mjs${new URL(import.meta.url).search}`);

function entered() {
  const probe = new Probe();
  probe.enter();
  return probe;
}

export const method = () =>
  workload({
    work(n) {
      // eslint-disable-next-line no-unused-vars -- it is there to be disposed of
      using probe = entered();
      return n + 1;
    },
  });

export const stack = () =>
  workload(
    {
      work(n) {
        using resources = new DisposableStack();
        for (let i = 0; i < 10; i++) resources.use(entered());
        return n + 1;
      },
    },
    { contexts: 10 },
  );
