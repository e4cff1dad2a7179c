import { Outline } from '../../examples/recipes/indented-tree.js';

test('each level of the walk is indented, and the next walk starts at the margin', () => {
  const outline = new Outline();
  outline.visit({
    name: 'src',
    children: [{ name: 'core', children: [{ name: 'engine' }] }, { name: 'index' }],
  });
  outline.visit({ name: 'docs' });
  expect(outline.lines).toEqual(['src', '  core', '    engine', '  index', 'docs']);
});
