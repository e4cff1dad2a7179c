/** Random schedules of acquire, re-enter, fail, time out and abort. */
import { AsyncResource } from 'node:async_hooks';
import { deadline, lock, nullContext, within } from 'context-decorators';
import { snapshot } from 'context-decorators/diagnostics';
import fc from 'fast-check';
import { flush, gate } from '../support/gate.js';
import { sized } from '../support/size.js';
import { FakeProvider } from './fake-provider.js';
import { elapse, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

const rarely = <T>(value: fc.Arbitrary<T>) =>
  fc.oneof({ weight: 4, arbitrary: fc.constant(undefined) }, { weight: 1, arbitrary: value });
const ms = fc.integer({ min: 1, max: 40 });
const key = fc.constantFrom('a', 'a', 'b', 'c');

const acquire = fc.record({
  keys: fc.oneof(fc.tuple(key), fc.tuple(key), fc.tuple(key, key)),
  /** Picks the body that makes the call, among those that have started. It may have ended since. */
  from: fc.option(fc.nat(), { freq: 2, nil: undefined }),
  timeoutMs: rarely(ms),
  deadlineMs: rarely(ms),
  maxWaiters: rarely(fc.nat(1)),
});
const step = fc.oneof(
  { weight: 5, arbitrary: fc.record({ acquire }) },
  { weight: 2, arbitrary: fc.record({ end: fc.nat(), fails: fc.boolean() }) },
  { weight: 1, arbitrary: fc.record({ wait: ms }) },
);
type Step = typeof step extends fc.Arbitrary<infer T> ? T : never;
type Request = typeof acquire extends fc.Arbitrary<infer T> ? T : never;

interface Caller extends Request {
  id: number;
  /** The bodies that were running around it when it was made, innermost first. */
  around: Caller[];
  /** Every body that it descends from. */
  lineage: Caller[];
  ending: ReturnType<typeof gate<void>>;
  scope?: AsyncResource;
  outcome?: string;
}

class Run {
  readonly callers: Caller[] = [];
  readonly started: Caller[] = [];
  readonly running = new Set<Caller>();
  readonly overlaps: string[] = [];

  /** @param isOrdered Leaves out calls that ask for a key below one held around them, so no cycle can form. */
  constructor(
    private readonly provider: FakeProvider | undefined,
    private readonly isOrdered: boolean,
  ) {}

  async take(step: Step) {
    if ('acquire' in step) this.call(step.acquire);
    else if ('wait' in step) await elapse(step.wait);
    else if (this.running.size > 0) {
      const { ending } = [...this.running][step.end % this.running.size];
      if (step.fails) ending.fail(new Error('body'));
      else ending.open();
    }
    await flush();
  }

  /** From here on each body waits for the calls made inside it, so a cycle that went unnoticed stays stuck. */
  async drain() {
    for (let round = 0; round < 200 && this.callers.some(({ outcome }) => !outcome); round++) {
      for (const caller of this.running) {
        if (this.callers.every(({ around, outcome }) => outcome ?? !around.includes(caller)))
          caller.ending.open();
      }
      await elapse(this.provider ? 30 : 0);
    }
  }

  private call(request: Request) {
    const { keys, from, timeoutMs = Infinity, deadlineMs, maxWaiters } = request;
    const parent = from === undefined ? undefined : this.started.at(from % (this.started.length || 1));
    const lineage = parent ? [parent, ...parent.lineage] : [];
    const around = lineage.filter((caller) => this.running.has(caller));
    if (this.isOrdered && around.some((outer) => outer.keys.some((held) => keys.some((k) => k < held))))
      return;

    const caller: Caller = { ...request, id: this.callers.length, around, lineage, ending: gate() };
    this.callers.push(caller);
    const contexts = [
      deadlineMs ? deadline(deadlineMs) : nullContext(),
      lock(keys, { provider: this.provider, timeoutMs, maxWaiters }),
    ] as const;
    const go = () =>
      within(contexts, () => this.body(caller)).then(
        () => (caller.outcome = 'done'),
        (error: unknown) => (caller.outcome = (error as Error).name),
      );
    void (parent?.scope ? parent.scope.runInAsyncScope(go) : go());
  }

  private async body(caller: Caller) {
    for (const other of this.running) {
      const isRival = !caller.around.includes(other) && other.keys.some((k) => caller.keys.includes(k));
      if (isRival) this.overlaps.push(`${caller.id} ran beside ${other.id}`);
    }
    if (this.provider && !caller.keys.every((k) => this.provider?.taken.has(k))) {
      this.overlaps.push(`${caller.id} ran without its lease`);
    }
    caller.scope = new AsyncResource('body');
    this.started.push(caller);
    this.running.add(caller);
    await caller.ending.finally(() => this.running.delete(caller));
  }
}

/** Callers of one key queue together if the same body holds it around them, or none does. */
function queueJumpers({ started }: Run) {
  const lastServed = new Map<string, number>();
  return started.filter(({ id, keys, around }) => {
    if (keys.length > 1) return false;
    const queue = `${keys[0]} ${String(around.find((outer) => outer.keys.includes(keys[0]))?.id)}`;
    const isOvertaken = id < (lastServed.get(queue) ?? 0);
    lastServed.set(queue, id);
    return isOvertaken;
  });
}

function hasFittingOutcome(caller: Caller, isOrdered: boolean) {
  const { scope, outcome, timeoutMs, maxWaiters, lineage } = caller;
  if (scope) return outcome === 'done' || outcome === 'Error';
  if (outcome === 'LockTimeoutError') return timeoutMs !== undefined;
  if (outcome === 'LockBusyError') return maxWaiters !== undefined;
  if (outcome === 'DeadlineError') return [caller, ...lineage].some(({ deadlineMs }) => deadlineMs);
  return outcome === 'DeadlockError' && !isOrdered;
}

test.each([
  { where: 'in the process', isOrdered: false },
  { where: 'in the process', isOrdered: true },
  { where: 'with a provider', isOrdered: false },
])(
  'never two holders, first come first served, nothing left held: $where, keys nested in order: $isOrdered',
  async ({ where, isOrdered }) => {
    // The seed alone decides a run, so retries get no jitter.
    jest.spyOn(Math, 'random').mockReturnValue(0.5);
    const outcomes = new Set<string | undefined>();
    const property = fc.asyncProperty(fc.array(step, { maxLength: 40, size: 'max' }), async (steps) => {
      const provider = where === 'with a provider' ? new FakeProvider() : undefined;
      const run = new Run(provider, isOrdered);
      for (const each of steps) await run.take(each);
      await run.drain();

      expect(run.overlaps).toEqual([]);
      expect(queueJumpers(run).map(({ id }) => id)).toEqual([]);
      const misfits = run.callers.filter((caller) => !hasFittingOutcome(caller, isOrdered));
      expect(misfits.map(({ id, outcome }) => [id, outcome])).toEqual([]);
      expect([...snapshot().locks, ...(provider?.taken ?? [])]).toEqual([]);
      for (const { outcome } of run.callers) outcomes.add(outcome);
    });
    await fc.assert(property, { seed: 411, numRuns: sized(100, 1000) });

    const expected = ['done', 'Error', 'LockTimeoutError', 'LockBusyError', 'DeadlineError'];
    expect(outcomes).toEqual(new Set(isOrdered ? expected : [...expected, 'DeadlockError']));
  },
);
