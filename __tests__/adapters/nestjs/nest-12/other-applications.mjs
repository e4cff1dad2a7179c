/** The module in applications whose packages the root project lacks. Without a compiler, decorators are called by hand. */
import 'reflect-metadata';
import { Controller } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { GraphQLModule, Query, Resolver } from '@nestjs/graphql';
import { MercuriusDriver } from '@nestjs/mercurius';
import { ClientProxyFactory, MessagePattern, Transport } from '@nestjs/microservices';
import { AsyncExitStack, LockBusyError, within } from 'context-decorators';
import { ContextModule } from 'context-decorators/nestjs';
import { expect } from 'expect';
import { firstValueFrom } from 'rxjs';
import { moduleOf, recordingLogger, serve } from '../app.experimental.ts';

const ours = () => ContextModule.forRoot({ abortOnDisconnect: true, warnAfterMs: 1000 });

function handlers(classDecorator, methodDecorator) {
  class Handlers {
    fine() {
      return 'fine';
    }
    busy() {
      throw new LockBusyError('the lock "ada" is busy');
    }
    broken() {
      throw new Error('not ours');
    }
  }
  for (const name of ['fine', 'busy', 'broken']) {
    Reflect.decorate(
      [methodDecorator(name)],
      Handlers.prototype,
      name,
      Object.getOwnPropertyDescriptor(Handlers.prototype, name),
    );
  }
  classDecorator(Handlers);
  return Handlers;
}

async function askMicroservice(imports, stack) {
  const { logger, lines } = recordingLogger();
  const root = moduleOf({ imports, controllers: [handlers(Controller(), MessagePattern)] });
  const address = (port) => ({ transport: Transport.TCP, options: { host: '127.0.0.1', port } });
  const app = await NestFactory.createMicroservice(root, { ...address(0), logger });
  stack.callback(() => app.close());
  await app.listen();
  const client = ClientProxyFactory.create(address(app.unwrap().address().port));
  stack.callback(() => client.close());
  const answers = [];
  for (const name of ['fine', 'busy', 'broken']) {
    answers.push(await firstValueFrom(client.send(name, {})).catch((error) => error.message));
  }
  return { answers, lines };
}

export function otherApplicationCases(test) {
  test('a microservice answers and logs as without the module', () =>
    within(new AsyncExitStack(), async (stack) => {
      const without = await askMicroservice([], stack);
      expect(without.answers).toEqual(['fine', 'Internal server error', 'Internal server error']);
      expect(await askMicroservice([ours()], stack)).toEqual(without);
    }));

  test('a GraphQL answer has no key in it, and other errors keep their message', () =>
    within(new AsyncExitStack(), async (stack) => {
      const typeDefs = 'type Query { fine: String, busy: String, broken: String }';
      const app = await serve('Fastify', stack, {
        imports: [ours(), GraphQLModule.forRoot({ driver: MercuriusDriver, typeDefs })],
        providers: [handlers(Resolver(), (name) => Query(name))],
      });
      const { body } = await app.post('graphql', { query: '{ fine busy broken }' });

      expect(body.data).toEqual({ fine: 'fine', busy: null, broken: null });
      expect(body.errors.map(({ message }) => message).sort()).toEqual(['Conflict', 'not ours']);
      expect(JSON.stringify(body)).not.toContain('ada');
      expect(app.lines).toContain('warn Answered 409 for LockBusyError: the lock "ada" is busy');
    }));
}
