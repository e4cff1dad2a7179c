/** One contender, in a process of its own. Each message from `pair.mjs` is a time to run for, or the end. */
const [contender, methods, callers] = JSON.parse(process.argv[2]);
const [file, name] = contender.split(':');

const workloads = [];
for (let copy = 0; copy < methods; copy++) {
  workloads.push(await (await import(`./contenders/${file}.mjs?copy=${copy}`))[name]());
}

// Methods take turns in runs of 20 calls. Without a server, a sample is long enough to hide the clock's cost.
const run = callers > 1 ? callers : 20;
const runsInSample = Math.max(methods, process.env.BENCH_URL ? 1 : 5000 / run);
const turns = Array.from({ length: runsInSample }, (_, turn) => workloads[turn % methods]);
const sample = workloads[0].isAsync
  ? async () => {
      for (const workload of turns) await (callers > 1 ? workload.atOnce(run) : workload.inTurn(run));
    }
  : () => {
      for (const workload of turns) workload.inTurn(run);
    };

async function nanosecondsForOneCall(ms) {
  const start = performance.now();
  let samples = 0;
  for (; performance.now() - start < ms; samples++) await sample();
  return ((performance.now() - start) * 1e6) / (samples * run * runsInSample);
}

async function verify() {
  for (const workload of workloads) {
    // Calls in turn would pass with no lock at all.
    if (file === 'locks') await workload.atOnce(10);
    await workload.verify();
  }
  return 'verified';
}

process.on('message', async (message) => {
  process.send(await (message === 'verify' ? verify() : nanosecondsForOneCall(message)));
});
process.on('disconnect', () => process.exit());
process.send('ready');
