import { Tokens } from '../../examples/recipes/token-refresh.js';
import { flush } from '../support/gate.js';

const HOUR_MS = 3_600_000;

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

function issuer() {
  let issued = 0;
  return jest.fn(async () => {
    await flush();
    return { value: `token ${++issued}`, expiresAt: Date.now() + HOUR_MS };
  });
}

const crowd = (tokens: Tokens) => Array.from({ length: 100 }, () => tokens.get());

test('a hundred callers share one refresh, and one more when the token is about to expire', async () => {
  const fetchToken = issuer();
  const tokens = new Tokens(fetchToken);
  expect(await Promise.all(crowd(tokens))).toEqual(Array(100).fill('token 1'));
  jest.advanceTimersByTime(HOUR_MS - 60_000);
  expect(await tokens.get()).toBe('token 1');
  jest.advanceTimersByTime(59_000);
  expect(await Promise.all(crowd(tokens))).toEqual(Array(100).fill('token 2'));
  expect(fetchToken).toHaveBeenCalledTimes(2);
});

test('a failed refresh fails one caller, and the next tries again for the rest', async () => {
  const fetchToken = issuer().mockRejectedValueOnce(new Error('down'));
  const [first, ...rest] = crowd(new Tokens(fetchToken));
  await expect(first).rejects.toThrow('down');
  expect(await Promise.all(rest)).toEqual(Array(99).fill('token 1'));
  expect(fetchToken).toHaveBeenCalledTimes(2);
});
