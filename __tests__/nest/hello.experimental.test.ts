import { execFile } from 'node:child_process';
import { cpSync, readdirSync, symlinkSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { root } from '../support/scripts.js';

const TIME_LIMIT_MS = 300_000;

// The script builds the package, so it runs in a copy where no other test can see `dist` half written.
let copy: string;
beforeAll(async () => {
  copy = await mkdtemp(join(tmpdir(), 'context-decorators-'));
  const configs = readdirSync(root).filter((name) => name.startsWith('tsconfig'));
  for (const path of ['package.json', ...configs, 'src', 'examples/tsconfig.json', 'examples/hello']) {
    cpSync(join(root, path), join(copy, path), { recursive: true });
  }
  symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'), 'junction');
});
afterAll(() => rm(copy, { recursive: true, force: true }));

test(
  '`npm run start:hello` shows a success, a propagated error and a suppressed one, and exits 0',
  async () => {
    const { stdout } = await promisify(execFile)('npm', ['run', '--silent', 'start:hello'], {
      cwd: copy,
      timeout: TIME_LIMIT_MS,
    });

    expect(stdout.split('\n').filter(Boolean)).toEqual([
      'A success: GET /hello/Ada',
      '  [trace] enter Greeter.greet',
      '  [directory] enter visit for Ada',
      '  [directory] exit  visit for Ada: ok',
      '  [trace] exit  Greeter.greet: ok',
      '  200 Hello, Countess Ada',
      'A propagated error: GET /hello/Zed',
      '  [trace] enter Greeter.greet',
      '  [directory] enter visit for Zed',
      '  [directory] exit  visit for Zed: propagated NotFoundException: Nobody is called Zed',
      '  [trace] exit  Greeter.greet: NotFoundException: Nobody is called Zed',
      '  404 {"message":"Nobody is called Zed","error":"Not Found","statusCode":404}',
      'A suppressed error: GET /hello/Grace',
      '  [trace] enter Greeter.greet',
      '  [directory] enter visit for Grace',
      '  [directory] exit  visit for Grace: suppressed OutageError: The shelf is out of order',
      '  [trace] exit  Greeter.greet: ok',
      '  200 Hello, Grace',
    ]);
  },
  TIME_LIMIT_MS,
);
