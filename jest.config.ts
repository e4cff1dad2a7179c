import type { Config } from 'jest';

function project(displayName: string, tsconfig: string, files: Config): Config {
  return {
    displayName,
    waitForUnhandledRejections: true,
    roots: ['<rootDir>/__tests__', '<rootDir>/src', '<rootDir>/examples'],
    testMatch: ['**/*.test.ts'],
    transform: { '\\.ts$': ['ts-jest', { tsconfig }] },
    moduleNameMapper: {
      '^context-decorators$': '<rootDir>/src/index.ts',
      '^context-decorators/(transactions|diagnostics)$': '<rootDir>/src/$1/index.ts',
      '^context-decorators/(\\w+)$': '<rootDir>/src/adapters/$1/index.ts',
      '^(\\.{1,2}/.*)\\.js$': '$1',
    },
    ...files,
  };
}

const PACKAGE_TESTS = '<rootDir>/__tests__/package/';

module.exports = {
  testTimeout: 60_000,
  projects: [
    project('standard', 'tsconfig.standard.json', {
      testPathIgnorePatterns: ['\\.(legacy|server)\\.', PACKAGE_TESTS],
    }),
    project('legacy', 'tsconfig.json', {
      testPathIgnorePatterns: ['\\.(standard|server)\\.', PACKAGE_TESTS],
    }),
    project('servers', 'tsconfig.json', {
      testMatch: ['**/*.server.test.ts'],
      globalSetup: '<rootDir>/__tests__/support/jest/start-host.mjs',
      globalTeardown: '<rootDir>/__tests__/support/jest/stop-host.mjs',
    }),
    project('package', 'tsconfig.json', { roots: [PACKAGE_TESTS], globalSetup: `${PACKAGE_TESTS}pack.ts` }),
  ],
} satisfies Config;
