function write_note(note, new)
  % Adds the fields of a structure to the note of the command that is running, or starts the next command's note.
  folder = getenv('CONFORMANCE_NOTES');
  file = sprintf('%s/%05d.mat', folder, numel(glob([folder '/*.mat'])) + new);
  if ~new
    known = load(file);
    for [value, name] = note
      known.(name) = value;
    end
    note = known;
  end
  save('-v6', file, '-struct', 'note');
end
