import { afterThisFile } from '../support/servers-cleanup.js';
import { get, post } from './wallet-client.js';
import { BUILD_LIMIT_MS, copyProject, type Wallet } from './wallet-process.js';

let wallet: Wallet;
let accountsAtStart: unknown;
const OPENED = [
  { id: 'ada', cents: 100 },
  { id: 'bob', cents: 100 },
];
const valid = { key: 'k', from: 'ada', to: 'bob', cents: 1 };

beforeAll(async () => {
  const project = copyProject();
  afterThisFile(() => project.remove());
  await project.build();
  wallet = await project.serve();
  afterThisFile(() => wallet.close());
  accountsAtStart = await get(wallet, 'accounts');
  for (const account of OPENED) await post(wallet, 'accounts', account);
}, BUILD_LIMIT_MS);

test.each([
  ['no amount', 'transfers', { ...valid, cents: undefined }, 400, /^cents: .*expected number/],
  ['an amount as text', 'transfers', { ...valid, cents: '1' }, 400, /^cents: .*received string/],
  ['an amount of 0', 'transfers', { ...valid, cents: 0 }, 400, /^cents: Too small/],
  ['half a cent', 'transfers', { ...valid, cents: 1.5 }, 400, /^cents: .*expected int/],
  ['a huge amount', 'transfers', { ...valid, cents: 1e30 }, 400, /^cents: Too big/],
  ['no key', 'transfers', { ...valid, key: undefined }, 400, /^Idempotency-Key: /],
  ['a long key', 'transfers', { ...valid, key: 'k'.repeat(65) }, 400, /^Idempotency-Key: Expected 1 to 64/],
  ['a quote in a name', 'transfers', { ...valid, to: "o'hara" }, 400, /^to: Expected 1 to 64/],
  ['a transfer to its sender', 'transfers', { ...valid, to: 'ada' }, 400, /^to: Expected another/],
  ['a misspelt field', 'transfers', { ...valid, cnets: 1 }, 400, /^body: Unrecognized key: "cnets"/],
  ['a list', 'transfers', [], 400, /^body: .*expected object/],
  ['no body', 'transfers', '', 400, /^body: .*expected object|^from: /],
  ['broken JSON', 'transfers', '{"key":', 400, /JSON/],
  ['a body over 100 kB', 'transfers', { from: 'k'.repeat(110_000) }, 413, /too large/],
  ['an unknown sender', 'transfers', { ...valid, key: 'a', from: 'zed' }, 422, /^There is no account zed$/],
  ['an unknown recipient', 'transfers', { ...valid, key: 'b', to: 'zed' }, 422, /^There is no account zed$/],
  ['an overdraft', 'transfers', { key: 'c', from: 'bob', to: 'ada', cents: 101 }, 422, /^bob has too little/],
  ['a negative opening balance', 'accounts', { id: 'eve', cents: -1 }, 400, /^cents: Too small/],
  ['an account that exists', 'accounts', { id: 'ada', cents: 5 }, 409, /^The account ada exists already$/],
])('%s gets a 4xx with the cause, and changes no balance', async (_title, path, body, status, cause) => {
  const answer = await post(wallet, path, body);
  expect([answer.status, answer.message]).toEqual([status, expect.stringMatching(cause)]);
  expect(await get(wallet, 'accounts')).toEqual(expect.arrayContaining(OPENED));
});

test('a key keeps its answer, also a refusal after the money has come, and the audit trail has each call', async () => {
  await post(wallet, 'accounts', { id: 'poor', cents: 0 });
  await post(wallet, 'accounts', { id: 'rich', cents: 50 });
  const early = { key: 'early', from: 'poor', to: 'rich', cents: 5 };
  const gift = { key: 'gift', from: 'rich', to: 'poor', cents: 20 };
  const answers = [];
  for (const transfer of [early, gift, gift, early, { ...gift, cents: 21 }]) {
    const { status, outcome, replayed } = await post(wallet, 'transfers', transfer);
    answers.push([status, outcome, replayed]);
  }

  expect(answers).toEqual([
    [422, 'refused', false],
    [201, 'applied', false],
    [201, 'applied', true],
    [422, 'refused', true],
    [422, undefined, undefined],
  ]);
  expect(await get(wallet, 'accounts')).toEqual([
    ...OPENED,
    { id: 'poor', cents: 20 },
    { id: 'rich', cents: 30 },
  ]);
  expect(((await get(wallet, 'audit')) as unknown[]).slice(0, 6).reverse()).toMatchObject([
    { action: 'open', request: { id: 'rich' }, outcome: 'applied' },
    { action: 'transfer', request: early, outcome: 'refused' },
    { action: 'transfer', request: gift, outcome: 'applied' },
    { action: 'transfer', request: gift, outcome: 'applied' },
    { action: 'transfer', request: early, outcome: 'refused' },
    { action: 'transfer', request: { cents: 21 }, outcome: 'failed' },
  ]);
});

test('with --serve it starts empty, answers until it is stopped, and then exits 0', async () => {
  expect(accountsAtStart).toEqual([]);
  expect(await wallet.stop('SIGTERM')).toBe(0);
});
