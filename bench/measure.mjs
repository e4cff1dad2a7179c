/** Measures one contender, in a process of its own, and prints its nanoseconds for one call. */
import { measure } from 'mitata';

const [contender, methods, callers, longerSeconds] = JSON.parse(process.argv[2]);
const [file, name] = contender.split(':');
const usesServer = ['redis', 'postgres', 'typeorm', 'prisma'].includes(file);

const workloads = [];
for (let copy = 0; copy < methods; copy++) {
  workloads.push(await (await import(`./contenders/${file}.mjs?copy=${copy}`))[name]());
}

// A sample is long enough to include its share of garbage collection. Methods take turns in runs of 20 calls.
const run = callers > 1 ? callers : 20;
const runsInSample = Math.max(methods, usesServer ? 1 : 20_000 / run);
const turns = Array.from({ length: runsInSample }, (_, turn) => workloads[turn % methods]);
const sample = workloads[0].isAsync
  ? async () => {
      for (const workload of turns) await (callers > 1 ? workload.atOnce(run) : workload.inTurn(run));
    }
  : () => {
      for (const workload of turns) workload.inTurn(run);
    };

const measureFor = (seconds) =>
  measure(sample, { min_cpu_time: seconds * 1e9, min_samples: 5, batch_threshold: 0, gc: false });
// The first pass is the warm-up.
await measureFor(usesServer ? 2 : 0.6);
const { min, p25 } = await measureFor(longerSeconds ?? (usesServer ? 1 : 0.6));
// A shared machine only ever adds time. A sample with a server is short, and its best is luck.
const sampleTime = usesServer ? p25 : min;

for (const workload of workloads) {
  // Calls in turn would pass with no lock at all.
  if (file === 'locks') await workload.atOnce(10);
  await workload.verify();
}
console.log(sampleTime / (run * runsInSample));
