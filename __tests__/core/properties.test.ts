import { AsyncLocalStorage } from 'node:async_hooks';
import { fromCallback, within, type AsyncContextManager, type Context } from 'context-decorators';
import fc from 'fast-check';
import { behaving, BEHAVIOURS } from '../support/behaviours.js';
import { endingOf, FORMS } from '../support/forms.js';
import { fail, pause } from '../support/recorder.js';
import { unhandledRejectionsOf } from '../support/unhandled-rejections.js';

const SEEDED = { seed: 343, numRuns: 250 };

const timing = fc.constantFrom('sync', 'sync', 'promise', 'thenable');
type Timing = typeof timing extends fc.Arbitrary<infer T> ? T : never;

function timed<T>(when: Timing, step: () => T): T | PromiseLike<T> {
  if (when === 'sync') return step();
  if (when === 'promise') return pause().then(step);
  return { then: (ok, failed) => pause().then(step).then(ok, failed) };
}

const layer = fc.record({
  shape: fc.constantFrom('manager', 'manager', 'around', 'promised', 'runner'),
  enter: timing,
  exit: timing,
  failsIn: fc.constantFrom('factory', 'enter', 'exit', 'exit', ...Array<string>(10).fill('nothing')),
  suppresses: fc.boolean(),
});
type Layer = typeof layer extends fc.Arbitrary<infer T> ? T : never;

const storage = new AsyncLocalStorage<number>();

function open(spec: Layer, i: number, log: string[]): Context {
  if (spec.failsIn === 'factory') fail(`factory${i}`);
  const manager: AsyncContextManager = {
    enter: () =>
      timed(spec.enter, () => (spec.failsIn === 'enter' ? fail(`enter${i}`) : log.push(`enter ${i}`))),
    exit: () =>
      timed(spec.exit, () => {
        log.push(`exit ${i}`);
        return spec.failsIn === 'exit' ? fail(`exit${i}`) : spec.suppresses;
      }),
  };
  if (spec.shape === 'around') return { ...manager, around: (body) => storage.run(i, body) };
  if (spec.shape === 'promised') return pause().then(() => manager);
  return spec.shape === 'runner' ? fromCallback((body) => within(manager, () => body())) : manager;
}

test('the check for unhandled rejections sees one, and no handled one', async () => {
  const dropped = new Error('dropped');
  const reasons = await unhandledRejectionsOf(() => {
    void Promise.reject(dropped);
    Promise.reject(new Error('handled')).catch(() => undefined);
  });
  expect(reasons).toEqual([dropped]);
});

describe.each(FORMS)('$name', (form) => {
  const takes = (spec: Layer): Layer => {
    const refused = [
      ...(form.isStack ? ['around', 'runner'] : []),
      ...(form.name.includes('generator') ? ['runner'] : []),
      ...(form.isSyncOnly ? ['promised'] : []),
    ];
    const shape = refused.includes(spec.shape) ? 'manager' : spec.shape;
    return form.isSyncOnly ? { ...spec, shape, enter: 'sync', exit: 'sync' } : { ...spec, shape };
  };

  test('exits what entered, once and in reverse, and leaves no rejection unhandled', async () => {
    const layers = fc.array(layer.map(takes), { minLength: 1, maxLength: 8 });
    const bodyTiming = form.isSyncOnly ? fc.constant<Timing>('sync') : timing;

    const property = fc.asyncProperty(layers, bodyTiming, fc.boolean(), async (specs, when, throws) => {
      const log: string[] = [];
      const makers = specs.map((spec, i) => () => open(spec, i, log));
      const body = () =>
        timed(when, () => {
          log.push('body');
          return throws ? fail('body') : 42;
        });

      let logAtEnd: string[] = [];
      const unhandled = await unhandledRejectionsOf(async () => {
        await endingOf(() => form.run(makers, body));
        logAtEnd = [...log];
      });

      const stop = specs.findIndex(({ failsIn }) => failsIn === 'factory' || failsIn === 'enter');
      const entered = [...specs.keys()].slice(0, stop < 0 ? undefined : stop);
      expect(logAtEnd).toEqual([
        ...entered.map((i) => `enter ${i}`),
        ...(stop < 0 ? ['body'] : []),
        ...entered.reverse().map((i) => `exit ${i}`),
      ]);
      expect(log).toEqual(logAtEnd);
      expect(unhandled).toEqual([]);
    });
    await fc.assert(property, SEEDED);
  });
});

test('a block gives a promise if and only if one of its parts does', async () => {
  const layers = fc.array(layer, { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(layers, timing, async (specs, when) => {
    const makers = specs.map((spec, i) => () => open({ ...spec, failsIn: 'nothing' }, i, []));
    const isSync =
      when === 'sync' &&
      specs.every(({ shape, enter, exit }) => shape !== 'promised' && enter === 'sync' && exit === 'sync');

    for (const form of FORMS.filter(({ isAsync, isSyncOnly }) => !isAsync && !isSyncOnly)) {
      const outcome = await endingOf(() => form.run(makers, () => timed(when, () => 42)));
      expect(outcome).toEqual({ ending: { returns: 42 }, isAsync: !isSync });
    }
  });
  await fc.assert(property, SEEDED);
});

test('at depths of 3 to 8, every form gives the log, result and error chain of nested blocks', async () => {
  const entering = BEHAVIOURS.filter((name) => !/enter-throws|no-yield/.test(name));
  const behaviour = fc.constantFrom(...BEHAVIOURS, ...entering, ...entering);
  const layers = fc.array(fc.tuple(behaviour, fc.boolean()), { minLength: 3, maxLength: 8 });

  const property = fc.asyncProperty(layers, fc.boolean(), async (specs, throws) => {
    const runs = [];
    for (const form of FORMS) {
      const log: string[] = [];
      const makers = specs.map(
        ([name, isAsync], i) =>
          () =>
            behaving(name, i, isAsync && !form.isSyncOnly, log),
      );
      const body = () => {
        log.push('body');
        return throws ? fail('body') : 42;
      };
      runs.push({ form, log, ending: (await endingOf(() => form.run(makers, body))).ending });
    }

    const [{ log, ending }] = runs;
    // As in Python, a stack keeps the body's result when one entry suppresses the error of another's exit.
    const keepsResult = !ending.throws && !throws && log.includes('body');
    expect(runs).toEqual(
      FORMS.map((form) => ({ form, log, ending: form.isStack && keepsResult ? { returns: 42 } : ending })),
    );
  });
  await fc.assert(property, SEEDED);
});
