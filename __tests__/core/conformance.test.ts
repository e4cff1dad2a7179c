import { isDeepStrictEqual } from 'node:util';
import { behaving, BEHAVIOURS } from '../support/behaviours.js';
import { endingOf, FORMS } from '../support/forms.js';
import { fail, pause } from '../support/recorder.js';
import cases from './fixtures/python-with.json';

// Tens of thousands of errors are made here, and Jest maps the stack of each to its source.
Error.stackTraceLimit = 0;

const MIXES = [
  { managers: 'sync managers', asyncAt: [false, false] },
  { managers: 'async managers', asyncAt: [true, true] },
  { managers: 'a sync manager around an async one', asyncAt: [false, true] },
  { managers: 'an async manager around a sync one', asyncAt: [true, false] },
].flatMap((mix) => ['a sync', 'an async'].map((body) => ({ ...mix, body })));

test('the recording has every nesting of one or two behaviours around each body', () => {
  const distinct = new Set(cases.map(({ managers, body }) => [...managers, body].join()));
  expect(distinct.size).toBe(420);
  expect(new Set(cases.flatMap(({ managers }) => managers))).toEqual(new Set(BEHAVIOURS));
});

describe.each(FORMS)('$name does what CPython does', (form) => {
  const mixes = form.isSyncOnly ? MIXES.slice(0, 1) : MIXES;

  test.each(mixes)('with $managers and $body body', async (mix) => {
    for (const { managers, body, ...recorded } of cases) {
      const log: string[] = [];
      const makers = managers.map((behaviour, i) => () => behaving(behaviour, i, mix.asyncAt[i], log));
      const work = () => {
        log.push('body');
        return body === 'return' ? 42 : fail('body');
      };

      const { ending, isAsync } = await endingOf(() =>
        form.run(makers, mix.body === 'a sync' ? work : () => pause().then(work)),
      );

      const returns = (form.isStack ? recorded.stackReturns : recorded.returns) ?? undefined;
      const seen = { managers, body, log, ending };
      const expected = {
        managers,
        body,
        log: recorded.log,
        ending: recorded.throws ? { throws: recorded.throws } : { returns },
      };
      // Jest's comparison would take most of this file's time, so it only explains a difference.
      if (!isDeepStrictEqual(seen, expected)) expect(seen).toStrictEqual(expected);
      if (mix === MIXES[0]) expect(isAsync).toBe(form.isAsync ?? false);
    }
  });
});
