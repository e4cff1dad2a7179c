import { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import { Test } from '@nestjs/testing';
import { ContextModule, type ContextModuleOptions } from 'context-decorators/nestjs';
import { moduleCases } from './cases.experimental.js';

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

test('a version of Nest that lacks an unpublished member is refused at start', async () => {
  const { prototype } = InstanceWrapper;
  const member = Object.getOwnPropertyDescriptor(
    prototype,
    'getStaticTransientInstances',
  ) as PropertyDescriptor;
  Reflect.deleteProperty(prototype, 'getStaticTransientInstances');
  try {
    await expect(Test.createTestingModule({ imports: [ContextModule.forRoot()] }).compile()).rejects.toThrow(
      'this version of NestJS has no getStaticTransientInstances',
    );
  } finally {
    Object.defineProperty(prototype, 'getStaticTransientInstances', member);
  }
});
