/** One Nest application, built with our decorator in any of the places where a user might put it. */
import 'reflect-metadata';
import {
  applyDecorators,
  Body,
  ConflictException,
  Controller,
  Get,
  Header,
  HttpCode,
  Injectable,
  Module,
  NotFoundException,
  Param,
  ParseIntPipe,
  Post,
  Query,
  UseGuards,
  type ArgumentMetadata,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { NestFactory, Reflector } from '@nestjs/core';
import { Cron, ScheduleModule } from '@nestjs/schedule';
import { withContext, type Failure, type StoredDecorator } from 'context-decorators';

@Injectable()
export class Journal {
  readonly lines: string[] = [];

  entry(name: string) {
    return {
      enter: () => this.lines.push(`enter ${name}`),
      exit: (failure?: Failure) => {
        this.lines.push(failure ? `exit ${(failure.error as Error).name}` : 'exit');
      },
    };
  }
}

const Role = Reflector.createDecorator<string>();

/** Lets everyone in if the role is lost, as many real guards do. */
@Injectable()
class RoleGuard implements CanActivate {
  constructor(private readonly reflector: Reflector) {}

  canActivate(context: ExecutionContext) {
    const role = this.reflector.get(Role, context.getHandler()) as string | undefined;
    const { headers } = context.switchToHttp().getRequest<{ headers: Record<string, string> }>();
    return role === undefined || role === headers['x-role'];
  }
}

/** Like Nest's `ValidationPipe`, this depends on the parameter types that the compiler emits as metadata. */
const byDeclaredType = {
  transform: (value: string, { metatype }: ArgumentMetadata) => (metatype === Number ? Number(value) : value),
};

export const places = [
  'above',
  'below',
  'above and below',
  'on the class, above',
  'on the class, below',
  'first in applyDecorators',
  'last in applyDecorators',
] as const;
export type Place = (typeof places)[number] | 'nowhere';

export async function startShop(place: Place) {
  const ours = withContext(({ self, name }) => (self as { journal: Journal }).journal.entry(name));
  const at = (...here: Place[]): StoredDecorator => (here.includes(place) ? ours : () => undefined);
  const above = at('above', 'above and below');
  const below = at('below', 'above and below');
  const nests = (...decorators: MethodDecorator[]) =>
    applyDecorators(at('first in applyDecorators'), ...decorators, at('last in applyDecorators'));

  @at('on the class, above')
  @Controller('items')
  @at('on the class, below')
  class Items {
    constructor(readonly journal: Journal) {}

    @above
    @nests(Get(':id'))
    @below
    find(@Param('id', ParseIntPipe) id: number, @Query('currency') currency?: string) {
      this.journal.lines.push('body');
      if (id !== 7) throw new NotFoundException(`No item ${id}`);
      return { id, currency };
    }

    @above
    @nests(Get(':id/next'))
    @below
    next(@Param('id', byDeclaredType) id: number) {
      this.journal.lines.push('body');
      return { id: id + 1 };
    }

    @above
    @nests(Post(), HttpCode(202), Header('x-shop', 'open'), UseGuards(RoleGuard), Role('clerk'))
    @below
    async add(@Body('name') name: string) {
      await Promise.resolve();
      this.journal.lines.push('body');
      if (name === 'tea') throw new ConflictException('We have tea');
      return { name };
    }
  }

  @at('on the class, above')
  @Injectable()
  @at('on the class, below')
  class Stocktaking {
    constructor(readonly journal: Journal) {}

    @above
    @nests(Cron('0 0 29 2 *', { name: 'stocktaking', waitForCompletion: true }))
    @below
    async count() {
      this.journal.lines.push('body');
    }
  }

  @Module({ imports: [ScheduleModule.forRoot()], controllers: [Items], providers: [Journal, Stocktaking] })
  class Shop {}

  const app = await NestFactory.create(Shop, {
    logger: false,
    abortOnError: false,
    forceCloseConnections: true,
  });
  await app.listen(0, '127.0.0.1');
  return app;
}
