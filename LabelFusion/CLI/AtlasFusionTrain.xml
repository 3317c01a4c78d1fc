<?xml version="1.0" encoding="utf-8"?>
<executable>
  <category>Segmentation.AtlasFusion batch</category>
  <title>Train Correction (batch)</title>
  <description>Learn from three or more atlases to correct label fusion's usual errors, and write that to a model file.</description>
  <version>0.4.0</version>
  <license>Apache-2.0</license>
  <contributor>The AtlasFusion developers</contributor>
  <parameters>
    <label>Inputs and outputs</label>
    <description>Inputs and outputs</description>
    <directory>
      <name>atlases</name>
      <longflag>atlases</longflag>
      <label>Atlas library</label>
      <description>A folder with images/ and labels/. From a shell, a table too.</description>
      <channel>input</channel>
    </directory>
    <file fileExtensions=".npz">
      <name>output</name>
      <longflag>output</longflag>
      <label>Model file</label>
      <description>It replaces only an earlier model.</description>
      <channel>output</channel>
    </file>
    <string-enumeration>
      <name>preset</name>
      <longflag>preset</longflag>
      <label>Preset</label>
      <description>Trades time for accuracy by setting the other options; any that you set yourself win. best is accurate plus a small network, which needs torch, and trains once per library for a few minutes, or a quarter of an hour for a whole brain.</description>
      <default>standard</default>
      <element>fast</element>
      <element>standard</element>
      <element>accurate</element>
      <element>best</element>
    </string-enumeration>
    <string-enumeration>
      <name>method</name>
      <longflag>method</longflag>
      <label>Method</label>
      <description>Joint label fusion, locally weighted voting, majority voting, STAPLE, or shape-based averaging.</description>
      <default>joint</default>
      <element>joint</element>
      <element>weighted</element>
      <element>vote</element>
      <element>staple</element>
      <element>shape</element>
    </string-enumeration>
  </parameters>
  <parameters advanced="true">
    <label>Advanced</label>
    <description>Advanced</description>
    <string-enumeration>
      <name>effort</name>
      <longflag>effort</longflag>
      <label>Registration effort</label>
      <description>How finely, and for how many iterations, each atlas is deformed onto the scan. With preset, the preset decides.</description>
      <default>preset</default>
      <element>preset</element>
      <element>low</element>
      <element>medium</element>
      <element>high</element>
    </string-enumeration>
    <boolean>
      <name>registered</name>
      <longflag>registered</longflag>
      <label>Already registered</label>
      <description>The atlases and scans already lie on one grid: skip registration.</description>
      <default>false</default>
    </boolean>
    <string-enumeration>
      <name>prepared</name>
      <longflag>prepared</longflag>
      <label>Prepared library</label>
      <description>template registers the atlases once to a cached template, and then each scan only to that; no registers each atlas to each scan in full. With preset, the preset decides.</description>
      <default>preset</default>
      <element>preset</element>
      <element>no</element>
      <element>template</element>
    </string-enumeration>
    <integer>
      <name>max_atlases</name>
      <longflag>max_atlases</longflag>
      <label>Most atlases (atlases)</label>
      <description>Of a larger library, use this many: those most like the scan. With -1, the preset decides.</description>
      <default>-1</default>
      <constraints>
        <minimum>-1</minimum>
        <maximum>10000</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <integer>
      <name>patch_radius</name>
      <longflag>patch_radius</longflag>
      <label>Patch radius (voxels)</label>
      <description>Half the width of the patches that are compared and that vote.</description>
      <default>2</default>
      <constraints>
        <minimum>1</minimum>
        <maximum>10</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <integer>
      <name>search_radius</name>
      <longflag>search_radius</longflag>
      <label>Search radius (voxels)</label>
      <description>How far each atlas may look for a better matching patch. With -1, the preset decides.</description>
      <default>-1</default>
      <constraints>
        <minimum>-1</minimum>
        <maximum>10</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <double>
      <name>alpha</name>
      <longflag>alpha</longflag>
      <label>Alpha</label>
      <description>Regularisation: larger values make the weights more equal.</description>
      <default>0.015</default>
      <constraints>
        <minimum>0.0001</minimum>
        <maximum>1000</maximum>
        <step>0.0001</step>
      </constraints>
    </double>
    <double>
      <name>beta</name>
      <longflag>beta</longflag>
      <label>Beta</label>
      <description>Larger values favour the best matching atlases more sharply.</description>
      <default>2.0</default>
      <constraints>
        <minimum>0.1</minimum>
        <maximum>6</maximum>
        <step>0.1</step>
      </constraints>
    </double>
    <double>
      <name>brightness</name>
      <longflag>brightness</longflag>
      <label>Brightness weight</label>
      <description>How much a patch loses for being far brighter or darker than the scan's. 0 compares patterns alone.</description>
      <default>1.0</default>
      <constraints>
        <minimum>0</minimum>
        <maximum>10</maximum>
        <step>1</step>
      </constraints>
    </double>
    <string-enumeration>
      <name>resolution</name>
      <longflag>resolution</longflag>
      <label>Working resolution</label>
      <description>auto works on a coarser copy of large scans, as far as the thinnest structure allows; full never does. Either way the labels lie on the scan's own grid.</description>
      <default>auto</default>
      <element>auto</element>
      <element>full</element>
    </string-enumeration>
    <string-enumeration>
      <name>device</name>
      <longflag>device</longflag>
      <label>Train the network on</label>
      <description>gpu trains the preset Best's network on a CUDA graphics card, if torch finds one. Its weights then differ from run to run.</description>
      <default>cpu</default>
      <element>cpu</element>
      <element>gpu</element>
    </string-enumeration>
    <boolean>
      <name>nonnegative</name>
      <longflag>nonnegative</longflag>
      <label>Non-negative weights</label>
      <description>Set negative joint fusion weights to zero, as ANTs does.</description>
      <default>false</default>
    </boolean>
    <boolean>
      <name>everywhere</name>
      <longflag>everywhere</longflag>
      <label>Fuse everywhere</label>
      <description>Also fuse where all atlases agree, and with a patch at every voxel. Slower, and it changes few labels.</description>
      <default>false</default>
    </boolean>
    <integer>
      <name>threads</name>
      <longflag>threads</longflag>
      <label>Threads</label>
      <description>Cores to use; 0 means all. It never changes the result.</description>
      <default>0</default>
      <constraints>
        <minimum>0</minimum>
        <maximum>1024</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <string-enumeration>
      <name>kernels</name>
      <longflag>kernels</longflag>
      <label>Kernels</label>
      <description>numba registers and fuses with compiled code. numpy needs only what Slicer ships: it is several times slower, and registers with SimpleITK, so its labels differ. auto takes numba if it is installed.</description>
      <default>auto</default>
      <element>auto</element>
      <element>numba</element>
      <element>numpy</element>
    </string-enumeration>
    <string>
      <name>structures</name>
      <longflag>structures</longflag>
      <label>Only these structures</label>
      <description>Optional. Names or label values, as in Liver; Spleen.</description>
    </string>
    <string>
      <name>scheduler</name>
      <longflag>scheduler</longflag>
      <label>Cluster scheduler</label>
      <description>Optional. The address of a Dask scheduler, whose workers see the same files.</description>
    </string>
  </parameters>
</executable>
