import { withContext, within } from 'context-decorators';
import { patchedEnv } from 'context-decorators/node';
import { fail, thrownBy } from '../../support/recorder.js';

beforeEach(() => Object.assign(process.env, { ENV_TEST_SET: 'before', ENV_TEST_EMPTY: '' }));

test('a sync method sees variables set and unset, and afterwards all is as it was', () => {
  const before = { ...process.env };
  class Config {
    @withContext(() => patchedEnv({ ENV_TEST_SET: undefined, ENV_TEST_EMPTY: 'full', ENV_TEST_NEW: '' }))
    read() {
      return ['ENV_TEST_SET' in process.env, process.env.ENV_TEST_EMPTY, process.env.ENV_TEST_NEW];
    }
  }
  expect(new Config().read()).toEqual([false, 'full', '']);
  expect({ ...process.env }).toStrictEqual(before);
});

test('it restores after an async body that changes the variable and fails', async () => {
  const block = within(patchedEnv({ ENV_TEST_SET: 'patched' }), async () => {
    process.env.ENV_TEST_SET = 'changed';
    fail('body');
  });
  await expect(block).rejects.toThrow('body');
  expect(process.env.ENV_TEST_SET).toBe('before');
});

test.each([{ '': 'x' }, { 'A=B': 'x' }, { 'A\0': 'x' }, { A: 'cut\0short' }, { PORT: 3000 }, { A: null }])(
  'with the bad entry %j nothing at all is set',
  (bad) => {
    const before = { ...process.env };
    const values = { ENV_TEST_SET: 'patched', ...bad } as never;
    expect(() => within(patchedEnv(values), () => fail('body'))).toThrow('patchedEnv: expected');
    expect({ ...process.env }).toStrictEqual(before);
  },
);

test('when setting one variable fails, those before it are put back', () => {
  const before = { ...process.env };
  const refusing = Object.defineProperty({ ...before }, 'ENV_TEST_EMPTY', { writable: false });
  const replaced = jest.replaceProperty(process, 'env', refusing);
  const values = { ENV_TEST_SET: 'patched', ENV_TEST_NEW: 'patched', ENV_TEST_EMPTY: 'patched' };
  const error = thrownBy(() => within(patchedEnv(values), () => fail('body')));
  replaced.restore();
  expect(String(error)).toContain('ENV_TEST_EMPTY');
  expect(refusing).toStrictEqual(before);
});

test('a refused value stays out of the message', () => {
  expect(String(thrownBy(() => patchedEnv({ TOKEN: 'hunter2\0' })))).toMatch(/^(?!.*hunter2).*"TOKEN"/);
});

test.each([[undefined], ['A=1'], [['A=1']], [new Map([['A', '1']])]])('%p is refused', (values) => {
  expect(() => patchedEnv(values as never)).toThrow('patchedEnv: expected a plain object');
});
