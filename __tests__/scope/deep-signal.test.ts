import { deadline, within } from 'context-decorators';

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
