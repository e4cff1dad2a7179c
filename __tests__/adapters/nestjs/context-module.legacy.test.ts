import { ContextModule, type ContextModuleOptions } from 'context-decorators/nestjs';
import { moduleCases } from './cases.legacy.js';

describe('on Nest 11', () => moduleCases(test));

test.each([
  [null, 'expected an options object'],
  [{ drainMS: 1 }, 'there is no option "drainMS"'],
  [{ drainMs: '5000' }, 'expected drainMs to be a number'],
  [{ drainMs: NaN }, 'expected drainMs to be from 0'],
  [{ warnAfterMs: 0 }, 'expected warnAfterMs to be from 1'],
  [{ abortOnDisconnect: 'false' }, 'expected abortOnDisconnect to be a boolean'],
])('the options %j are refused', (options, message) => {
  expect(() => ContextModule.forRoot(options as ContextModuleOptions)).toThrow(
    `ContextModule.forRoot: ${message}`,
  );
});
