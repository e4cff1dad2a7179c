import { abortOn, within } from 'context-decorators';
import { gate } from '../../support/gate.js';
import { boom, ignore } from '../support/fixture.js';
import { messagesOf, type Contract } from './harness.js';

export function aborts({ subject, scenario, scenarioIf, is, hasSavepoints }: Contract, isServer: boolean) {
  const inner = hasSavepoints ? (['join', 'savepoint'] as const) : (['join'] as const);

  scenario('an abort between two writes leaves no rows', async ({ tx, write, rows }) => {
    const controller = new AbortController();
    const body = () =>
      write('a')
        .then(() => controller.abort(boom))
        .then(() => write('b').catch(ignore));
    expect(await messagesOf(within(abortOn(controller.signal), () => tx(body)))).toContain('boom');
    expect(await rows()).toEqual([]);
  });

  for (const propagation of inner) {
    scenario(`an abort around an inner call (${propagation}) keeps none of its rows`, async (fixture) => {
      const { tx, write, rows } = fixture;
      const controller = new AbortController();
      const body = () => write('a').then(() => controller.abort(boom));
      const call = tx(() => within(abortOn(controller.signal), () => tx(body, { propagation })));
      await expect(call).rejects.toBe(boom);
      expect(await rows()).toEqual([]);
    });
  }

  const canCancel = isServer && !is('mongodb') && !subject.lacks?.includes('cancel');
  scenarioIf(canCancel && subject.isThorough)(
    'a statement that comes after an abort and waits for a row is cancelled too',
    async ({ tx, add, has, balances }) => {
      const controller = new AbortController();
      const answers: boolean[] = [];
      const afterAbort = async () => {
        controller.abort(boom);
        answers.push(await has('a'));
        await add('a', 10);
      };
      await tx(async () => {
        await add('a', 1);
        const aborted = within(abortOn(controller.signal), () => tx(afterAbort, { propagation: 'new' }));
        expect(await messagesOf(aborted)).toContain('boom');
      });
      expect([answers, (await balances()).a]).toEqual([[false], 1001]);
    },
  );

  // In MongoDB a write never waits for a document.
  for (const propagation of isServer && !is('mongodb') ? (['new', ...inner] as const) : []) {
    const cancels = !subject.lacks?.includes('cancel');
    const title = `a statement that waits for a row ${cancels ? 'is cancelled' : 'is undone'} at an abort`;
    scenarioIf(cancels || propagation === 'new')(`${title} (${propagation})`, async (fixture) => {
      const { tx, add, write, rows, balances } = fixture;
      const [isHeld, isFreed] = [gate(), gate()];
      const holder = tx(() => add('a', 1).then(() => (isHeld.open(), isFreed)));
      await isHeld;
      const controller = new AbortController();
      const waitForRow = async () => {
        await write('undone');
        setTimeout(() => (controller.abort(boom), cancels || isFreed.open()), 20);
        await add('a', 10);
      };
      const call = tx(async () => {
        const aborted = within(abortOn(controller.signal), () => tx(waitForRow, { propagation }));
        expect(await messagesOf(aborted)).toContain('boom');
        await write('kept');
      });
      const [{ status }] = await Promise.allSettled([call]);
      isFreed.open();
      await holder;
      expect(status).toBe(propagation === 'join' ? 'rejected' : 'fulfilled');
      expect([await rows(), (await balances()).a]).toEqual([propagation === 'join' ? [] : ['kept'], 1001]);
    });
  }
}
