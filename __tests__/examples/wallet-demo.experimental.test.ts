import { BUILD_LIMIT_MS, copyProject, type Project } from './wallet-process.js';

let project: Project;
let started: Awaited<ReturnType<Project['npmStart']>>;
beforeAll(async () => {
  project = copyProject();
  started = await project.npmStart();
}, BUILD_LIMIT_MS);
afterAll(() => project.remove());

test('with no settings, `npm start` builds the wallet, tells what happened and exits 0', () => {
  expect(started).toMatchObject({ code: 0, stderr: '' });
  expect(started.stdout.split('\n').filter(Boolean)).toEqual([
    expect.stringMatching(/^Wallet on http:\/\/127\.0\.0\.1:\d+, with PGlite and in-process locks$/),
    'Total before: 4000 (ada 1000, alan 1000, edsger 1000, grace 1000)',
    'One at a time',
    '  grace pays ada 25             201 applied',
    '  the same request again        201 applied, with the same receipt',
    expect.stringContaining('WARN [Wallet] @idempotent on Transfers.send'),
    '  its key, for another amount   422 This key belongs to a different transfer.',
    '  more than grace has           422 grace has too little money',
    '  to a stranger                 422 There is no account zed',
    '  a negative amount             400 cents: Too small: expected number to be >=1',
    '  Audit trail: applied, applied, failed, refused, refused',
    'Total with 25 paid once: 4000 (ada 1025, alan 1000, edsger 1000, grace 975)',
    '200 at once',
    expect.stringMatching(/^ {2}They took [\d.]+ ms$/),
    expect.stringMatching(/median [1-9]\d* ms, slowest [1-9]\d* ms$/),
    '  180 applied, 20 refused',
    'Total after: 4000 (ada 963, alan 1082, edsger 938, grace 1017)',
    'The total held.',
  ]);
});

test('an unknown flag is refused by name', async () => {
  const { code, stderr } = await project.demo({}, ['--sevre']);
  expect([code, stderr]).toEqual([1, expect.stringContaining("Unknown option '--sevre'")]);
});
