import { hooks, within } from 'context-decorators';
import { gate } from '../support/gate.js';
import { fail, labelOf, pause } from '../support/recorder.js';

interface Plan {
  fails?: string[];
  suppresses?: string[];
  fallback?: (error: unknown) => unknown;
}

describe.each(['sync', 'async'])('%s hooks', (mode) => {
  /** Runs one block, and gives what happened in order, with its ending last. */
  async function play({ fails = [], suppresses = [], fallback }: Plan) {
    const log: string[] = [];
    const step = <R>(action: () => R) => (mode === 'sync' ? action() : pause().then(action));
    const phase = (name: string) => () =>
      step(() => {
        log.push(name);
        return fails.includes(name) ? fail(name) : `${name} result`;
      });
    const context = hooks({
      head: phase('head'),
      tail: phase('tail'),
      error: (error, { phase: where, result }) =>
        step(() => {
          log.push(`error in ${where}: ${labelOf(error)}${result ? `, with ${result as string}` : ''}`);
          return fails.includes('error') ? fail('error') : suppresses.includes(where);
        }),
    });

    let outcome: unknown;
    try {
      outcome = within(context(), phase('body'), { fallback });
      log.push(`returns ${labelOf(await outcome)}`);
    } catch (error) {
      const { message, cause } = error as Error;
      log.push(`throws ${message}${cause ? ` after ${labelOf(cause)}` : ''}`);
    }
    expect(outcome instanceof Promise).toBe(mode === 'async');
    return log;
  }

  test.each<[string, Plan, string[]]>([
    ['nothing fails', {}, ['head', 'body', 'tail', 'returns body result']],
    ['head fails', { fails: ['head'] }, ['head', 'error in head: head', 'tail', 'throws head']],
    ['the body fails', { fails: ['body'] }, ['head', 'body', 'error in body: body', 'tail', 'throws body']],
    [
      'tail fails',
      { fails: ['tail'] },
      ['head', 'body', 'tail', 'error in tail: tail, with body result', 'throws tail'],
    ],
    [
      'the body and tail both fail',
      { fails: ['body', 'tail'] },
      ['head', 'body', 'error in body: body', 'tail', 'error in tail: tail', 'throws tail after body'],
    ],
    [
      'error throws after head',
      { fails: ['head', 'error'] },
      ['head', 'error in head: head', 'throws error after head'],
    ],
    [
      'error throws after the body',
      { fails: ['body', 'error'] },
      ['head', 'body', 'error in body: body', 'throws error after body'],
    ],
    [
      'error throws after tail',
      { fails: ['tail', 'error'] },
      ['head', 'body', 'tail', 'error in tail: tail, with body result', 'throws error after tail'],
    ],
    [
      "head's error is suppressed",
      { fails: ['head'], suppresses: ['head'] },
      ['head', 'error in head: head', 'tail', 'returns undefined'],
    ],
    [
      "the body's error is suppressed",
      { fails: ['body'], suppresses: ['body'] },
      ['head', 'body', 'error in body: body', 'tail', 'returns undefined'],
    ],
    [
      "tail's error is suppressed",
      { fails: ['tail'], suppresses: ['tail'] },
      ['head', 'body', 'tail', 'error in tail: tail, with body result', 'returns undefined'],
    ],
    [
      "tail's error is suppressed and the body's is not",
      { fails: ['body', 'tail'], suppresses: ['tail'] },
      ['head', 'body', 'error in body: body', 'tail', 'error in tail: tail', 'throws body'],
    ],
    [
      "the body's error is suppressed and tail's is not",
      { fails: ['body', 'tail'], suppresses: ['body'] },
      ['head', 'body', 'error in body: body', 'tail', 'error in tail: tail', 'throws tail'],
    ],
  ])('the order when %s', async (_name, plan, expected) => {
    expect(await play(plan)).toEqual(expected);
  });

  test.each(['head', 'body', 'tail'])('a fallback gets the error suppressed in %s', async (phase) => {
    const log = await play({ fails: [phase], suppresses: [phase], fallback: (error) => error });
    expect(log.at(-1)).toBe(`returns ${phase}`);
  });

  test("the state is `this` in each hook and the body's value, and the arguments go to head and tail", async () => {
    const seen: unknown[] = [];
    const made = { id: 1 };
    const context = hooks({
      state: () => (mode === 'sync' ? made : Promise.resolve(made)),
      head(...args: [string, number]) {
        seen.push([this === made, ...args]);
      },
      tail(...args: [string, number]) {
        seen.push([this === made, ...args]);
      },
      error() {
        seen.push(this === made);
        return true;
      },
    });
    await within(context('a', 2), (state) => {
      seen.push(state === made);
      fail('body');
    });
    expect(seen).toEqual([[true, 'a', 2], true, true, [true, 'a', 2]]);
  });
});

test('overlapping calls of a decorated method each have a state of their own', async () => {
  const ended: unknown[] = [];
  let calls = 0;
  const numbered = hooks({
    head(label: string) {
      this.name = `${label} ${++calls}`;
    },
    tail() {
      ended.push(this.name);
    },
  });
  class Jobs {
    @numbered.decorate('job')
    async run(work: Promise<void>) {
      await work;
    }
  }
  const slow = gate();
  const first = new Jobs().run(slow);
  await new Jobs().run(Promise.resolve());
  slow.open();
  await first;
  expect(ended).toEqual(['job 2', 'job 1']);
});

test('a call is async, as its type says, when only the error hook is and nothing fails', async () => {
  const call: Promise<number> = within(hooks({ async error() {} })(), () => 7);
  await expect(call).resolves.toBe(7);
});

test('only true suppresses, and a thrown undefined is a failure', async () => {
  const error = jest.fn(() => 1);
  await expect(within(hooks({ error })(), async () => fail(undefined))).rejects.toBeUndefined();
  expect(error.mock.calls).toEqual([[undefined, { phase: 'body', result: undefined }]]);
});

test('when state fails nothing else runs', () => {
  const other = jest.fn();
  const context = hooks({ state: () => fail('state'), head: other, tail: other, error: other });
  expect(() => within(context(), () => void other())).toThrow('state');
  expect(other).not.toHaveBeenCalled();
});

test.each([
  [undefined, 'expected an options object'],
  [{ before() {} }, 'no option "before"'],
  [{ state: {} }, 'expected state to be a function'],
  [{ tail: null }, 'expected tail to be a function'],
])('the definition %p is refused', (definition, message) => {
  expect(() => hooks(definition as never)).toThrow(message);
});
