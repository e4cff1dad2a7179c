import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';

/** Imports point one way: adapters → features → decorators → scope → core. */
const mayImport = {
  core: [],
  scope: ['core'],
  decorators: ['core', 'scope'],
  managers: ['core', 'scope', 'decorators'],
  timing: ['core', 'scope', 'decorators'],
  locking: ['core', 'scope', 'decorators'],
  transactions: ['core', 'scope', 'decorators'],
  diagnostics: ['core', 'scope', 'locking'],
};

const layering = Object.entries(mayImport).map(([layer, allowed]) => ({
  files: [`src/${layer}/**`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            regex: `^(?!${['\\./', ...allowed.map((other) => `\\.\\./${other}/`)].join('|')})`,
            message: `src/${layer} may import only ${['itself', ...allowed].join(', ')}.`,
          },
        ],
      },
    ],
  },
}));

export default defineConfig(
  { ignores: ['dist', 'build', 'coverage'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['**/*.ts'],
    extends: [ts.configs.strictTypeChecked],
    languageOptions: { parserOptions: { project: ['tsconfig.json', 'tsconfig.standard.json'] } },
    rules: {
      // The package passes on whatever was thrown, and `void` is part of its protocol.
      '@typescript-eslint/only-throw-error': 'off',
      '@typescript-eslint/prefer-promise-reject-errors': 'off',
      '@typescript-eslint/no-invalid-void-type': 'off',
      '@typescript-eslint/no-confusing-void-expression': 'off',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-unused-vars': [
        'error',
        { argsIgnorePattern: '^_', ignoreUsingDeclarations: true },
      ],
    },
  },
  {
    files: ['src/**'],
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  {
    files: ['__tests__/**/*.ts', 'bench/**/*.ts'],
    rules: {
      // Here a method is often async, a generator or a class's only member just to be of that kind.
      '@typescript-eslint/require-await': 'off',
      '@typescript-eslint/no-extraneous-class': 'off',
      'require-yield': 'off',
    },
  },
  {
    files: ['__tests__/**/*.ts', 'examples/**/*.ts'],
    // It refuses fakes, and the plain objects that Nest takes for options that it declares as classes.
    rules: { '@typescript-eslint/no-unsafe-class-instance-assignment': 'off' },
  },
  layering,
);
