import { BadRequestException, type PipeTransform } from '@nestjs/common';
import { z } from 'zod';

const Name = z.string().regex(/^[\w-]{1,64}$/, 'Expected 1 to 64 letters, digits, dashes or underscores');
const Cents = z.int().max(1_000_000_000);

export const Account = z.strictObject({ id: Name, cents: Cents.min(0) });
export type Account = z.infer<typeof Account>;

export const IdempotencyKey = Name;

export const Transfer = z
  .strictObject({ from: Name, to: Name, cents: Cents.min(1) })
  .refine(({ from, to }) => from !== to, { path: ['to'], error: 'Expected another account than "from"' });
export type Transfer = z.infer<typeof Transfer>;

export function parse<Value>(schema: z.ZodType<Value>, given: unknown, name: string): Value {
  const { data, error } = schema.safeParse(given);
  if (!error) return data;
  const causes = error.issues.map(({ path, message }) => `${path.join('.') || name}: ${message}`);
  throw new BadRequestException(causes.join('; '));
}

export function parsedAs(schema: z.ZodType): PipeTransform {
  return { transform: (body: unknown) => parse(schema, body, 'body') };
}
