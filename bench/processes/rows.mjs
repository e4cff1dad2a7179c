/** Four processes on one key: what is run, and the targets. A contender is an export of contenders.mjs. */
export const NAME = 'across processes';
export const PROCESSES = 4;
export const PERMITS = 3;
/** A leader's lease on Redis. */
export const LEASE_MS = 1000;

export const servers = [
  { name: 'Redis', ours: 'redisLocks', rival: 'redisSemaphore', of: 'redis-semaphore' },
  { name: 'PostgreSQL', ours: 'postgresLocks', rival: 'blockingLock', of: 'blocking lock by hand' },
];

/** Each caller asks again as soon as its turn has ended. */
export const loads = [
  { name: '1 caller each, 5 ms', callers: 1, turnMs: 5, seconds: 3 },
  { name: '8 callers each, 5 ms', callers: 8, turnMs: 5, seconds: 3 },
  { name: '1 caller each, 100 ms', callers: 1, turnMs: 100, seconds: 5 },
];

export const permitLoads = [
  { name: `${PERMITS} permits, 8 callers each, 5 ms`, kind: 'permit', callers: 8, turnMs: 5, seconds: 2 },
  { name: `${PERMITS} permits, 2 callers each, 50 ms`, kind: 'permit', callers: 2, turnMs: 50, seconds: 3 },
];

/** Callers rest for a random time of up to `restMs`, so the readers overlap. The first process is the writer. */
export const readLoad = {
  name: '12 readers and a writer, 50 ms',
  kind: 'read',
  callers: 4,
  turnMs: 50,
  restMs: 25,
  seconds: 3,
  first: { kind: 'write', callers: 1, restMs: 300 },
};

/** The leader is stopped, and then killed, this many times, each a little after it has renewed its lease. */
export const leadLoad = { name: `a lease of ${LEASE_MS} ms`, kind: 'lead', stops: 4, kills: 1 };

/**
 * Not measured: many turns, then many timeouts. At 5 ms a turn, a process would take a minute to make the calls after
 * which V8 optimises its code.
 */
export const warmUps = [
  { callers: 2, turnMs: 0, seconds: 3 },
  { kind: 'permit', callers: 2, turnMs: 0, seconds: 1 },
  { callsPerSecond: 1000, turnMs: 5, timeoutMs: 100, seconds: 2 },
];

/** Calls arrive at `times` the rate that turns of `turnMs` allow, however many are waiting. */
export const overloads = [2, 20].map((times) => ({
  name: `offered ${times} times too much`,
  callsPerSecond: (times * 1000) / 5 / PROCESSES,
  turnMs: 5,
  timeoutMs: 500,
  seconds: 2,
}));

/**
 * `of` gets a contender's result under one load, and `context.blocking`, the blocking lock's result under that load,
 * and `context.bestRate`, the contender's best rate when it isn't overloaded.
 */
export const figures = [
  {
    name: "worst wait over a perfect queue's",
    loads,
    atMost: 2,
    of: ({ worstWaitMs, meanTurnMs }, { load }) =>
      worstWaitMs / ((PROCESSES * load.callers - 1) * meanTurnMs),
  },
  {
    name: "permits: worst wait over a perfect queue's",
    loads: permitLoads,
    atMost: 2,
    of: ({ worstWaitMs, meanTurnMs }, { load }) =>
      worstWaitMs / ((Math.ceil((PROCESSES * load.callers) / PERMITS) - 1) * meanTurnMs),
  },
  {
    // In a perfect queue it waits for the readers ahead of it, who run together, behind no other writer.
    name: "a writer among readers: worst wait over a perfect queue's",
    loads: [readLoad],
    atMost: 2,
    of: ({ worstWaitMs, meanTurnMs }) => worstWaitMs / meanTurnMs,
  },
  {
    name: 'smallest share over an even one',
    loads: [...loads, ...permitLoads],
    atLeast: 0.9,
    of: ({ fewestTurns, turns }) => fewestTurns / (turns / PROCESSES),
  },
  { name: 'commands for each turn', loads, atMost: 4, of: ({ commands, turns }) => commands / turns },
  {
    name: "time in use over the blocking lock's",
    loads,
    atLeast: 0.97,
    of: ({ inUse }, { blocking }) => inUse / blocking.inUse,
  },
  {
    name: 'share of the time that permits are in use',
    loads: permitLoads,
    atLeast: 0.9,
    of: ({ inUse }) => inUse / PERMITS,
  },
  {
    name: 'ms until a stopped leader is replaced',
    loads: [leadLoad],
    atMost: 100,
    of: ({ stopMs }) => stopMs,
  },
  {
    name: 'ms until a killed leader is replaced',
    loads: [leadLoad],
    atMost: LEASE_MS,
    of: ({ killMs }) => killMs,
  },
  {
    name: 'rate over the best rate',
    loads: overloads,
    atLeast: 0.9,
    of: ({ rate }, { bestRate }) => rate / bestRate,
  },
];
