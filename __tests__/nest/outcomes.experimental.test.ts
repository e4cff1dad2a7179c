/** What a client sees when a context takes part in the outcome of a request. */
import 'reflect-metadata';
import {
  ConflictException,
  Controller,
  Get,
  Injectable,
  Module,
  NotFoundException,
  Param,
  ServiceUnavailableException,
  type INestApplication,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ContextVar, withContext, type Failure } from 'context-decorators';
import { gate } from '../support/gate.js';

const visitor = new ContextVar<string>('visitor');
const fail = (error: Error) => {
  throw error;
};

@Injectable()
class Greeter {
  private arrived = 0;
  private readonly bothArrived = gate();

  async greet() {
    if (++this.arrived === 2) this.bothArrived.open();
    await this.bothArrived;
    return `Hello, ${visitor.get()}`;
  }
}

@Controller()
class Routes {
  constructor(private readonly greeter: Greeter) {}

  @Get('enter')
  @withContext(() => ({ enter: () => fail(new ServiceUnavailableException('Closed')), exit() {} }))
  failingEnter() {
    return 'unreached';
  }

  @Get('exit')
  @withContext(() => ({ enter() {}, exit: () => fail(new ConflictException('Not saved')) }))
  failingExit() {
    throw new NotFoundException();
  }

  @Get('suppressed')
  @withContext(
    () => ({ enter() {}, exit: (failure?: Failure) => failure?.error instanceof NotFoundException }),
    {
      fallback: () => 'Nothing yet',
    },
  )
  suppressed(): string {
    throw new NotFoundException();
  }

  @Get('greet/:name')
  @withContext(({ args: [name] }) => visitor.provide(name))
  greet(@Param('name') _name: string) {
    return this.greeter.greet();
  }
}

@Module({ controllers: [Routes], providers: [Greeter] })
class Application {}

let app: INestApplication;
beforeAll(async () => {
  app = await NestFactory.create(Application, {
    logger: false,
    abortOnError: false,
    forceCloseConnections: true,
  });
  await app.listen(0, '127.0.0.1');
});
afterAll(() => app.close());

async function get(path: string) {
  const response = await fetch(`${await app.getUrl()}/${path}`);
  return [response.status, await response.text()];
}

test('an HttpException from enter is the response', async () => {
  expect(await get('enter')).toEqual([503, expect.stringContaining('Closed')]);
});

test('an HttpException from exit replaces that of the route', async () => {
  expect(await get('exit')).toEqual([409, expect.stringContaining('Not saved')]);
});

test('the fallback is the response after a suppression', async () => {
  expect(await get('suppressed')).toEqual([200, 'Nothing yet']);
});

test('overlapping requests each reach their own variable from a provider', async () => {
  expect(await Promise.all([get('greet/Ada'), get('greet/Bo')])).toEqual([
    [200, 'Hello, Ada'],
    [200, 'Hello, Bo'],
  ]);
});
