/** Prints how many bytes the heap grows over 10,000,000 calls. Run with --expose-gc. */
const contenders = [
  'methods:sync',
  'methods:stacked',
  'managers:generator',
  'managers:variable',
  'locks:reentrant',
];
const workloads = await Promise.all(
  contenders.map(async (contender, copy) => {
    const [file, name] = contender.split(':');
    return (await import(`./contenders/${file}.mjs?copy=${copy}`))[name]();
  }),
);

async function heapAfter(calls) {
  for (let done = 0; done < calls; done += 1000 * workloads.length) {
    for (const workload of workloads) await workload.inTurn(1000);
  }
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

const before = await heapAfter(500_000);
const after = await heapAfter(10_000_000);
for (const workload of workloads) workload.verify();
console.log(after - before);
