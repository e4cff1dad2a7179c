/** @jest-config-loader-options {"transpileOnly": true} */
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Config } from 'jest';
import { reachesDecorator } from './__tests__/support/jest/syntax.cjs';

const PACKAGE_TESTS = '<rootDir>/__tests__/package/';
const SUPPORT = '<rootDir>/__tests__/support/jest/';

function project(displayName: string, tsconfig: string, files: Config): Config {
  return {
    displayName,
    testEnvironment: `${SUPPORT}environment.cjs`,
    waitForUnhandledRejections: true,
    roots: ['<rootDir>/__tests__', '<rootDir>/src', '<rootDir>/examples'],
    testMatch: ['**/*.test.ts'],
    transform: { '\\.ts$': [`${SUPPORT}transform.cjs`, { tsconfig }] },
    moduleNameMapper: {
      '^context-decorators$': '<rootDir>/src/index.ts',
      '^context-decorators/(transactions|diagnostics)$': '<rootDir>/src/$1/index.ts',
      '^context-decorators/(\\w+)$': '<rootDir>/src/adapters/$1/index.ts',
      '^(\\.{1,2}/.*)\\.js$': '$1',
    },
    ...files,
  };
}

/** Without a decorator, a test compiles to the same code in both dialects, so one run is enough. */
function testsWithoutDecorators() {
  const folder = join(__dirname, '__tests__');
  return readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .filter((path) => path.endsWith('.test.ts') && !path.includes('.standard.'))
    .filter((path) => !reachesDecorator(join(folder, path)))
    .map((path) => `<rootDir>/__tests__/${path.replaceAll('\\', '/')}$`);
}

module.exports = {
  testTimeout: 60_000,
  // Jest would leave one core idle, which on two cores is half of them.
  maxWorkers: '100%',
  projects: [
    project('standard', 'tsconfig.standard.json', {
      testPathIgnorePatterns: ['\\.(experimental|server)\\.', PACKAGE_TESTS, ...testsWithoutDecorators()],
    }),
    project('experimental', 'tsconfig.json', {
      testPathIgnorePatterns: ['\\.(standard|server)\\.', PACKAGE_TESTS],
    }),
    project('servers', 'tsconfig.json', {
      testMatch: ['**/*.server.test.ts'],
      globalSetup: `${SUPPORT}start-host.mjs`,
      globalTeardown: `${SUPPORT}stop-host.mjs`,
    }),
    project('package', 'tsconfig.json', { roots: [PACKAGE_TESTS], globalSetup: `${PACKAGE_TESTS}pack.ts` }),
  ],
} satisfies Config;
