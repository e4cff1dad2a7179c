import { limited, locked, lock, within } from 'context-decorators';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

type Work = () => unknown;

class Reports {
  @limited({ permits: 2 }) async render(work: Work) {
    await work();
  }
  @limited({ permits: 2, timeoutMs: 10 }) async print(work: Work) {
    await work();
  }
  @limited({ permits: 2, ifBusy: 'skip' }) async prefetch(): Promise<string | undefined> {
    return 'ran';
  }
  @limited({ permits: 1 }) async mail(work: Work) {
    await work();
  }
  @limited({ permits: 1, key: ({ args: [tenant] }) => tenant }) async bill(tenant: string, work: Work) {
    await work();
  }
  @locked() async reset() {}
}

test('runs at most its permits for each instance, in the order of the calls', async () => {
  const { log, body, finish } = scene();
  const reports = new Reports();
  for (const name of ['a', 'b', 'c', 'd']) void reports.render(() => body(name));
  await new Reports().render(() => log.push('another instance'));
  await finish('b', 'c', 'a', 'd');
  expect(log.join()).toBe('a in,b in,another instance,b out,c in,c out,d in,a out,d out');
});

test('is shared by the methods with the same permits, each with its own way to wait, and by no lock', async () => {
  const { errors, body, watch, finish } = scene();
  const reports = new Reports();
  for (const name of ['a', 'b']) void reports.render(() => body(name));
  watch(
    'print',
    reports.print(() => undefined),
  );
  await Promise.all([reports.mail(() => undefined), reports.reset()]);
  expect(await reports.prefetch()).toBeUndefined();
  await elapse(10);
  expect(errors.print).toMatchObject({ code: 'ERR_LOCK_TIMEOUT', heldBy: 'Reports.render' });
  await finish('a', 'b');
  expect(await reports.prefetch()).toBe('ran');
});

test('with a key, counts across instances, and leaves the lock of that key free', async () => {
  const { log, body, finish } = scene();
  for (const [name, tenant] of ['ax', 'bx', 'cy']) void new Reports().bill(tenant, () => body(name));
  await within(lock('x', { ifBusy: 'throw' }), () => undefined);
  await finish('c', 'b', 'a');
  expect(log.join()).toBe('a in,c in,c out,a out,b in,b out');
});

test("calls made inside a holder use the holder's permit, one at a time", async () => {
  const { log, body, finish } = scene();
  const reports = new Reports();
  void reports.render(() => body('other'));
  void reports.render(() => Promise.all(['a', 'b'].map((name) => reports.render(() => body(name)))));
  void reports.render(() => body('outside'));
  await finish('b', 'a', 'outside', 'other');
  expect(log.join()).toBe('other in,a in,a out,b in,b out,outside in,outside out,other out');
});

test('a holder that waits for a lock is no deadlock while another permit can come free', async () => {
  const { log, body, start, watch, finish } = scene();
  const reports = new Reports();
  start('locked', lock('k'), () => reports.render(() => undefined));
  void reports.render(() => body('first'));
  watch(
    'second',
    reports.render(() => within(lock('k'), () => log.push('second'))),
  );
  await finish('locked', 'first');
  expect(log.join()).toBe('locked in,first in,first out,locked out,second');
});

test.each<[unknown, string]>([
  [undefined, 'an options object'],
  [{}, 'permits to be a number, got undefined'],
  [{ permits: 0 }, 'permits to be a whole number of at least 1'],
  [{ permits: 1.5 }, 'permits to be a whole number'],
  [{ permits: 1, timeoutMs: -1 }, 'timeoutMs to be from 0'],
  [{ permits: 1, key: {} }, 'a lock key'],
  [{ permits: 1, provider: {} }, 'a provider needs a key'],
  [{ permits: 1, mode: 'read' }, 'there is no option "mode"'],
])('@limited(%p) is refused when the class is defined', (options, message) => {
  const define = () => {
    class Orders {
      @limited(options as { permits: number }) async place() {}
    }
    return Orders;
  };
  expect(define).toThrow(message);
  expect(define).toThrow(/^@limited on (Orders\.)?place: /);
});
