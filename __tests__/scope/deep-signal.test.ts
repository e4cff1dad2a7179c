import { abortOn, currentSignal, deadline, within } from 'context-decorators';

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

test('an abort reaches the bottom of an async recursion that is deeper than the stack', async () => {
  const descend = (depth: number): Promise<boolean> =>
    within(deadline(900), async (signal) => {
      await Promise.resolve();
      if (depth > 0) return descend(depth - 1);
      jest.advanceTimersByTime(100);
      return signal.aborted;
    });
  await expect(within(deadline(100), () => descend(3500))).resolves.toBe(true);
});

test('nested deadlines read the clock a fixed number of times each', async () => {
  const descend = (depth: number): Promise<unknown> =>
    within(deadline(900), async () => (depth > 0 ? Promise.resolve(depth - 1).then(descend) : undefined));
  const now = jest.spyOn(performance, 'now');
  await within(abortOn(new AbortController().signal), () => descend(500));
  expect(now.mock.calls.length).toBeLessThan(500 * 5);
});

test('an overdue deadline is seen from inside, also once an earlier one around it has ended', () => {
  const blockFor = (ms: number) => jest.spyOn(performance, 'now').mockReturnValue(performance.now() + ms);
  const inner = within([deadline(100), deadline(200)], () => {
    const kept = deadline(900);
    void kept.enter();
    return kept;
  });
  const reason = () => inner.around?.(() => String(currentSignal()?.reason));
  // Only the innermost is left, and its timer hasn't fired.
  blockFor(500);
  expect(reason()).toBe('undefined');
  blockFor(500);
  expect(reason()).toContain('900 ms');
});
